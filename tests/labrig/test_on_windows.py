"""Real processes on Windows Python: the end of a session, a terminal's job, and a held file."""

import contextlib
import ctypes
import subprocess
import sys
from ctypes import wintypes
from pathlib import Path

import psutil
import pytest

from benchmarks import firmware, harness
from benchmarks.harness import A123, cycling, group, labrig, status_of, truth, wait_for
from labrig.recording.status import read_status
from tests.support import events

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="run by .ci/windows")

RUN = Path("r.h5")
WM_QUERYENDSESSION, WM_ENDSESSION = 0x11, 0x16
UNBROKEN = "discharge, c_rate = 0.2, duration_s = 3000, unbroken = true"
"""Nothing but labrig ends this current in time."""


def arguments(step):
    protocol = harness.write_protocol(Path("p.toml"), step)
    return "run", protocol, A123, "--rig=rig.toml", "--out", RUN, "--no-dashboard", "--soc=0.5"


def wait_for_current(folder):
    wait_for(lambda: len(truth(folder)) > 2 and truth(folder)[-3:, 1].all())


def current_is_off(folder):
    first = len(truth(folder))
    wait_for(lambda: len(truth(folder)) > first + 2)
    return not truth(folder)[first + 1 :, 1].any()


def family(pid):
    return [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()


def windows_of(processes):
    """The top-level ones, which are those that Windows tells of the end of a session."""
    user32, found = ctypes.windll.user32, []

    @ctypes.WINFUNCTYPE(wintypes.BOOL, wintypes.HWND, wintypes.LPARAM)
    def note(window, _):
        owner = wintypes.DWORD()
        user32.GetWindowThreadProcessId(wintypes.HWND(window), ctypes.byref(owner))
        if owner.value in [process.pid for process in processes]:
            found.append(wintypes.HWND(window))
        return True

    user32.EnumWindows(note, 0)
    return found


def test_the_end_of_the_session_stops_the_current_and_closes_the_file(tmp_path):
    send = ctypes.windll.user32.SendMessageW
    with harness.simulator(tmp_path), harness.started(Path("out.txt"), *arguments(UNBROKEN)) as run:
        wait_for_current(tmp_path)
        processes = family(run.pid)
        windows = windows_of(processes)
        for window in windows:  # First a shutdown that another program calls off.
            assert send(window, WM_QUERYENDSESSION, 0, 0)
            send(window, WM_ENDSESSION, 0, 0)
        assert not current_is_off(tmp_path)
        for window in windows:
            send(window, WM_ENDSESSION, 1, 0)
        kill(processes)
        assert status_of(RUN) == "aborted" and current_is_off(tmp_path)
    assert "logging off" in events(RUN) and "the chamber is set to 20 °C" in events(RUN)


@contextlib.contextmanager
def in_a_job(*command):
    """As in a terminal or IDE: the job forbids leaving it. Gives the pid and what ends the job."""
    kernel32 = ctypes.windll.kernel32
    kernel32.CreateJobObjectW.restype = wintypes.HANDLE
    job = wintypes.HANDLE(kernel32.CreateJobObjectW(None, None))
    script = "import subprocess, sys; input(); subprocess.run(sys.argv[1:])"
    shell = [sys._base_executable, "-c", script, harness.LABRIG, *map(str, command)]
    with Path("out.txt").open("wb") as log:
        process = subprocess.Popen(shell, stdin=subprocess.PIPE, stdout=log, stderr=log)
    with process:
        assert kernel32.AssignProcessToJobObject(job, wintypes.HANDLE(process._handle))
        process.stdin.write(b"\n")
        process.stdin.flush()
        try:
            yield process.pid, lambda: kernel32.TerminateJobObject(job, 1)
        finally:
            kernel32.TerminateJobObject(job, 1)


@pytest.mark.parametrize("way", ["job", "tree"])
def test_the_watchdog_outlives_the_terminal_and_the_killed_run_is_recovered(tmp_path, way):
    with harness.simulator(tmp_path), in_a_job(*arguments(UNBROKEN)) as (pid, end_job):
        wait_for_current(tmp_path)
        wait_for(lambda: (read_status(RUN)["current_A"] or 0) < -0.4)
        if way == "job":
            end_job()
        else:
            kill(family(pid))
        log = Path("r.log")
        wait_for(lambda: "the runner died; the current is off" in log.read_text("utf-8"))
        assert current_is_off(tmp_path)
    assert read_status(RUN)["status"] == status_of(RUN) == "recovered"
    assert group(RUN, "electrical")["current"].any()


def held(path):
    """Open for reading, as viewers and backup programs do: nobody else may write or replace it."""
    import _winapi
    import msvcrt

    share_read = 1
    with contextlib.suppress(PermissionError):
        handle = _winapi.CreateFile(
            str(path), _winapi.GENERIC_READ, share_read, 0, _winapi.OPEN_EXISTING, 0, 0
        )
        return open(msvcrt.open_osfhandle(handle, 0), "rb")


def test_a_file_that_a_viewer_holds_open_loses_nothing(tmp_path):
    with harness.simulator(tmp_path, "--speed=5"):
        with harness.started(Path("out.txt"), *arguments(cycling(48))) as runner:
            wait_for(lambda: RUN.exists() and Path("r.log").exists())
            with wait_for(lambda: held(RUN)):
                wait_for(lambda: "another program" in Path("out.txt").read_text("utf-8", "replace"))
            runner.wait(120)
    assert "disk space" not in Path("out.txt").read_text("utf-8", "replace")
    labrig("recover", RUN)
    assert status_of(RUN) == "completed" and len(group(RUN, "electrical")["time"]) > 80


@pytest.mark.parametrize("job", firmware.JOBS)
def test_the_three_jobs_complete_with_the_true_charge_and_heat(tmp_path, job):
    errors = firmware.errors(tmp_path / "job", *firmware.JOBS[job], switches=())
    assert abs(errors["charge"]) < 0.01 and abs(errors["heat"]) < 0.03
