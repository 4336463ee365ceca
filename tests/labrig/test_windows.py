"""The Windows branches, run here against stand-ins for what only Windows has."""

import ctypes
import io
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

import labrig.windows
from benchmarks import harness
from drivers import InstrumentError, pico_tc08, vendor_library
from labrig import files, processes
from labrig.cli import main
from labrig.recording.access import reading
from labrig.recording.journal import Journal
from labrig.recording.ownership import try_lock
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header
from labrig.running import signals
from tests.support import ROOT


@pytest.fixture
def windows(monkeypatch):
    """Makes one module believe it, and lends others the names that they lack here."""

    def pretend(module, *names):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32", executable="python"))
        for owner, name, value in names:
            monkeypatch.setattr(owner, name, value, raising=False)

    return pretend


def test_a_library_loads_as_stdcall_from_its_own_folder(windows, tmp_path):
    (path := tmp_path / "EClib64.dll").touch()
    loader, folders = mock.Mock(), []
    windows(vendor_library, (ctypes, "WinDLL", loader), (os, "add_dll_directory", folders.append))
    assert vendor_library.load(path, "EClib") is loader.return_value
    assert folders == [str(tmp_path)] and loader.call_args.args == (str(path),)
    loader.side_effect = OSError("not a valid Win32 application")
    loader.side_effect.winerror = 193
    with pytest.raises(InstrumentError) as refusal:
        vendor_library.load(path, "EClib")
    assert "wrong bitness" in refusal.value.remedy


def test_the_pico_library_is_under_program_files(windows, monkeypatch):
    windows(pico_tc08)
    monkeypatch.setenv("PROGRAMFILES", "D:/Programme")
    assert pico_tc08.default_library() == Path("D:/Programme/Pico Technology/SDK/lib/usbtc08.dll")


def test_closing_the_console_ends_the_run_and_waits_for_the_clean_up(windows, monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP", raising=False)
    windll = mock.Mock()
    monkeypatch.setattr(labrig.windows, "session", mock.MagicMock(), raising=False)
    windows(signals, (ctypes, "windll", windll), (ctypes, "WINFUNCTYPE", lambda *_: lambda f: f))
    register = windll.kernel32.SetConsoleCtrlHandler
    with signals.deferred() as interruption:
        handler = register.call_args.args[0]
        assert handler(0) is False and not interruption.cause
        (closing := threading.Thread(target=handler, args=[2])).start()
        assert harness.wait_for(lambda: interruption.cause) == "the console was closed"
        assert closing.is_alive()
    closing.join()
    assert register.call_args.args == (handler, False)


def test_helpers_get_a_process_group_of_their_own(windows):
    flags = [
        (subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200),
        (subprocess, "CREATE_NO_WINDOW", 1 << 27),
    ]
    windows(processes, (subprocess, "Popen", popen := mock.Mock()), *flags)
    processes.spawn("module")
    assert popen.call_args.kwargs["creationflags"] == 0x200 | 1 << 27
    assert "start_new_session" not in popen.call_args.kwargs


def test_a_lock_ends_with_its_process_and_no_posix_module_is_imported():
    script = "from labrig.recording.ownership import *; a = try_lock(Path('x')); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", script], stdin=-1, stdout=-1) as owner:
        owner.stdout.readline()
        assert try_lock(Path("x")) is None
        owner.kill()
    assert try_lock(Path("x"))
    sources = [
        p.read_text("utf-8") for d in ("labrig", "drivers") for p in (ROOT / d).rglob("*.py")
    ]
    assert sources and not [s for s in sources if "fcntl" in s or "os.fork" in s]


def test_replacing_waits_for_a_reader_to_let_go(monkeypatch):
    replace, refusals = os.replace, [PermissionError()] * 2

    def held_open(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held_open)
    with files.replacing(Path("a.txt")) as draft:
        draft.write_text("new")
    assert Path("a.txt").read_text() == "new" and not refusals


def test_a_journal_that_a_viewer_holds_is_removed_later():
    recorder = Recorder(Path("r.h5"), Header("", ""), lambda: {"status": "completed"})
    with mock.patch.object(Journal, "delete", side_effect=PermissionError):
        recorder.close()
    assert Path("r.h5.journal").exists()
    with reading(Path("r.h5")) as source:
        assert source.progress()["status"] == "completed" and not Path("r.h5.journal").exists()


def test_a_console_that_lacks_a_character_gets_a_question_mark(monkeypatch):
    harness.write_protocol(Path("p.toml"), "rest, duration_s = 1", top='name = "8 °C, 5 mΩ"')
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["plan", "p.toml", harness.A123]) == 0
    assert console.buffer.getvalue().startswith(b"8 \xb0C, 5 m?")
