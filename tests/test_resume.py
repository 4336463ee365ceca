import subprocess
import sys
from pathlib import Path

import pytest

SUITE = """
import os, pathlib

def test_first():
    pathlib.Path("first").touch(exist_ok=False)
    assert {passes}

def test_that_dies_once():
    if not pathlib.Path("died").exists():
        pathlib.Path("died").touch()
        os._exit(9)
"""


@pytest.mark.parametrize(("passes", "code"), [(True, 0), (False, 1)])
def test_a_killed_test_run_goes_on_and_keeps_its_failures(tmp_path, monkeypatch, passes, code):
    (tmp_path / "test_it.py").write_text(SUITE.format(passes=passes))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "-p", "resume", "--outcomes=outcomes"]
    tries = [subprocess.run(command, input="", capture_output=True, text=True) for _ in range(3)]
    assert [done.returncode for done in tries] == [9, code, code]
    assert "1 passed" in tries[1].stdout
