import json
import os
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.harness import A123, FAST, write_protocol
from labrig.cli import main
from tests.support import SHARED

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The manual's pages come first, since one of them takes longer than any other test."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / ".state"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    monkeypatch.setenv("WIN_PD_OVERRIDE_LOCAL_APPDATA", str(tmp_path / ".local"))
    monkeypatch.setenv("LABRIG_DATA", str(SHARED / "data"))
    monkeypatch.setenv("LABRIG_PAGE_DAYS", "0")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1,localhost")
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)  # Users' output is buffered.


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the public measurements in ../shared, which are not in the repository")
    return SHARED


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """A command in this process, which must end with `code`."""

    def call(*arguments, code=0):
        result = Result(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert result.code == code, result.out + result.err
        return result

    return call


@pytest.fixture
def run(cli, tmp_path):
    """Steps on the simulated rig at full speed, into r.h5 and truth.csv."""

    def call(*steps, options=(), code=0, top=""):
        protocol = write_protocol(tmp_path / "p.toml", *steps, top=top)
        files = ("--out=r.h5", "--truth=truth.csv")
        cli("run", protocol, A123, *FAST, "--set=timeout_s=0.5", *files, *options, code=code)
        return tmp_path / "r.h5"

    return call
