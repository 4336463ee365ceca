import shutil
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from starlette.testclient import TestClient

from benchmarks.harness import wait_for
from labrig.recording.ownership import page_of
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header
from labrig.viewing.dashboard import Binding, Dashboard, _listen
from labrig.viewing.history import reduce
from labrig.viewing.server import make_app
from labrig.viewing.watched import Watched
from tests.support import VERSION_1


@pytest.fixture
def client():
    """On a live run of 50,000 rows with one spike. Requests go straight to the application."""
    recorder = Recorder(Path("r.h5"), Header("", ""), lambda: {"status": "running"})
    for time in range(50_000):
        recorder.add("electrical", (time, 30.0 if time == 12_345 else time % 2, 3.3))
    watched = Watched(Path("r.h5"))
    yield lambda public=False: TestClient(make_app(watched, "KEY", public), "http://127.0.0.1:8215")
    recorder.close()


@pytest.mark.parametrize(
    ("query", "headers", "code"),
    [
        ("", {}, 401),
        ("?token=wrong", {}, 401),
        ("?token=é", {}, 401),
        ("?token=KEY", {"Origin": "http://elsewhere.invalid"}, 403),
        ("?token=KEY", {"Host": "elsewhere.invalid"}, 403),
        ("?token=KEY", {"Origin": "http://127.0.0.1:8215"}, 200),
        ("", {"Authorization": "Bearer KEY"}, 200),
    ],
)
def test_control_needs_the_token_and_our_own_origin(client, query, headers, code):
    assert client().post(f"/api/stop{query}", headers=headers).status_code == code
    assert Path("r.h5.stop").exists() == (code == 200)


def test_reading_needs_the_token_only_beyond_loopback(client):
    assert client().get("/api/status").json()["status"] == "running"
    assert client().get("/api/stop?token=KEY").status_code == 405
    for route in ("/", "/api/status", "/api/history", "/api/stream"):
        assert client(public=True).get(route).status_code == 401
    assert client(public=True).get("/api/status?token=KEY").status_code == 200


def test_history_is_reduced_with_its_peaks_and_zooming_gives_every_row(client):
    def rows(query=""):
        return client().get(f"/api/history{query}").json()["electrical"]

    wait_for(lambda: rows()["time"][-1:] == [49_999])
    assert len(rows()["time"]) < 2000 and max(rows()["current"]) == 30
    assert rows("?start=12340&end=12350")["time"] == list(range(12_340, 12_352))
    assert client().get("/api/history?start=nan&end=1").status_code == 400


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=60), st.sampled_from([1, 4, 16]))
def test_reducing_keeps_the_extremes_and_the_order(values, width):
    rows = reduce(np.column_stack([np.arange(len(values)), values]), width)
    assert (rows[:, 1].min(), rows[:, 1].max()) == (min(values), max(values))
    assert (np.diff(rows[:, 0]) > 0).all() and len(rows) <= 2 * (len(values) // width + 1)


def test_a_busy_port_picks_another():
    with _listen(Binding(port=0)) as first, _listen(Binding(port=first.getsockname()[1])) as second:
        assert (
            second.getsockname()[0] == "127.0.0.1" and second.getsockname() != first.getsockname()
        )


def test_an_unknown_channel_or_run_is_refused_and_nothing_is_steered(client):
    assert client().get("/api/status?channel=x").status_code == 404
    assert client().get("/api/history?run=2").status_code == 404
    assert client().post("/api/stop?token=KEY&channel=..").status_code == 404
    assert client().post("/api/remove?run=1").status_code == 401
    assert client().post("/api/remove?token=KEY&run=1").status_code == 409
    assert client().post("/api/close?token=KEY").status_code == 409
    assert not list(Path().glob("*.stop"))


def test_a_finished_page_gives_up_its_port_and_ends_with_its_files(monkeypatch):
    def left_up(run, port):
        said = []
        dashboard = Dashboard(Binding(port=port), said.append)
        dashboard.show(Path(shutil.copy(VERSION_1 / "run.h5", run)))
        dashboard.close()
        port = urlsplit(said[0].split()[-1]).port
        wait_for(lambda: httpx.get(f"http://127.0.0.1:{port}/api/campaign").json()["lingers"])
        return port

    monkeypatch.setenv("LABRIG_PAGE_DAYS", "0.002")
    port = left_up("old.h5", 0)
    assert left_up("new.h5", port) == port
    wait_for(lambda: page_of(Path("old.h5")) is None)
    assert httpx.get(f"http://127.0.0.1:{port}/api/status").json()["run"].endswith("new.h5")
    Path("new.h5").unlink()
    wait_for(lambda: page_of(Path("new.h5")) is None, 30)


def test_a_stop_goes_through_while_the_status_cannot_be_read(client, monkeypatch):
    def unreadable(_):
        raise OSError("the disk does not answer")

    monkeypatch.setattr(Watched, "_read", unreadable)
    assert client().get("/api/status").status_code == 503
    assert client().post("/api/stop?token=KEY").status_code == 200
    assert Path("r.h5.stop").exists()
