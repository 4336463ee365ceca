import hashlib
from pathlib import Path

import pytest

from benchmarks import scenarios
from labrig import public_data
from labrig.errors import InputError
from labrig.profiles import BUILT_IN
from tests.support import web_server


def test_artemis_runs_back_to_back_and_heats_like_the_real_cell(shared, tmp_path):
    result = scenarios.artemis(tmp_path)
    assert result["ending"] == "completed" and max(map(abs, result["soc_change"].values())) < 0.02
    assert result["hev_2_peak_core_degC"] == pytest.approx(
        result["measured_peak_core_degC"], abs=1.5
    )


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_profile_reads_back_the_same(cli, shared, name):
    built = cli("profile", "build", name, "--out=p.csv", "--json").json
    assert cli("profile", "show", "p.csv", "--json").json == pytest.approx(built)
    regeneration = (1, 10) if name == "synthetic-ev" else (10, 30.1)
    assert -23.1 < built["min_current_A"] < -10
    assert regeneration[0] < built["max_current_A"] < regeneration[1]


def test_a_profile_is_scaled_to_the_cells_limits_if_it_is_ours_or_if_asked(cli):
    ours = cli("profile", "show", "synthetic-ev", "--cell=lg-m50", "--json")
    assert ours.json["min_current_A"] >= -7.3 and ours.json["net_soc_change"] < -0.05
    assert "is scaled to" in ours.err
    Path("p.csv").write_text("time/s,I/A\n0,-6.8\n10,6.8\n")
    show = ("profile", "show", "p.csv", "--cell=lg-m50", "--json")
    assert cli(*show).json["max_current_A"] == 6.8
    scaled = cli(*show, "--scale-to-limits").json
    assert (scaled["min_current_A"], scaled["max_current_A"]) == pytest.approx((-3.4, 3.4))


def test_a_file_that_counts_discharge_as_positive_is_turned_round(cli):
    Path("p.csv").write_text("# time [s],current [A]\n0,8\n10,8\n20,-2\n30,0\n")
    figures = cli("profile", "show", "p.csv", "--discharge-positive", "--json").json
    assert (figures["min_current_A"], figures["max_current_A"]) == (-8, 2)
    assert figures["net_soc_change"] == pytest.approx(-140 / 3600 / 2.3)
    assert (
        "only a file" in cli("profile", "show", "synthetic-ev", "--discharge-positive", code=2).err
    )


def test_a_users_speed_trace_is_cut_looped_scaled_and_plotted(cli):
    Path("v.csv").write_text("time/s;Speed (km/h)\n0;0\n20;72,5\n60;72,5\n75;0\n")
    shape = ("--range", -5, 8, "--portion", 10, 70, "--loop=3")
    figures = cli("profile", "plot", "v.csv", *shape, "--out=p.html", "--json").json
    assert figures["duration_s"] == 180 and -5 <= figures["min_current_A"] < -2
    assert "Current / A" in Path("p.html").read_text("utf-8")


def public(address, content=b"speeds"):
    digest = hashlib.sha256(content).hexdigest()
    return public_data.PublicFile("car.csv", len(content), digest, f"http://{address}/data")


def test_public_data_are_downloaded_once():
    with web_server(lambda _: (200, b"speeds")) as (address, received):
        paths = [public_data.fetch([public(address)])[0] for _ in range(2)]
    assert [path.read_bytes() for path in paths] == [b"speeds"] * 2
    assert received == [("/data/car.csv", "")]


@pytest.mark.parametrize(("reply", "cause"), [((200, b"spoilt"), "checksum"), ((503, b""), "HTTP")])
def test_without_a_download_it_says_which_file_to_put_where(tmp_path, monkeypatch, reply, cause):
    with web_server(lambda _: reply) as (address, received):
        with pytest.raises(InputError) as refusal:
            public_data.fetch([public(address)])
        assert refusal.match(cause) and f"car.csv from http://{address}" in refusal.value.remedy
        Path("renamed").write_bytes(b"speeds")
        monkeypatch.setenv("LABRIG_DATA", str(tmp_path))
        assert public_data.fetch([public(address)]) == [tmp_path / "renamed"]
    assert len(received) == 1
