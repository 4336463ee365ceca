"""Starts a process that the terminal or IDE which started us cannot take down with it.

Those end a whole job object, or a whole tree of processes, and a job may forbid its members to
leave. A new process takes its job and its place in the tree from its parent, and Windows lets us
name another of the user's processes as that parent: the desktop's shell, where there is one.
"""

import contextlib
import ctypes
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from ctypes import byref, wintypes
from typing import IO

import psutil

assert sys.platform == "win32"

import _winapi  # noqa: E402
import msvcrt  # noqa: E402

_TO_ADOPT = 0x0080 | 0x0040
"""Rights to a process: create a child, and duplicate handles."""
_TO_ASK = 0x0400
_PARENT_PROCESS, _HANDLE_LIST = 0x20000, 0x20002
_EXTENDED_STARTUPINFO_PRESENT = 0x80000
FLAGS = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW


class _StartupInfo(ctypes.Structure):
    """STARTUPINFOEXW"""

    _fields_ = (
        ("size", wintypes.DWORD),
        ("texts", wintypes.LPWSTR * 3),
        ("geometry", wintypes.DWORD * 7),
        ("flags", wintypes.DWORD),
        ("show", wintypes.WORD * 2),
        ("reserved", wintypes.LPVOID),
        ("streams", wintypes.HANDLE * 3),
        ("attributes", wintypes.LPVOID),
    )


class _ProcessInformation(ctypes.Structure):
    _fields_ = (
        ("process", wintypes.HANDLE),
        ("thread", wintypes.HANDLE),
        ("pid", wintypes.DWORD),
        ("thread_id", wintypes.DWORD),
    )


_user32 = ctypes.WinDLL("user32")
_user32.GetShellWindow.restype = wintypes.HWND
_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_kernel32.UpdateProcThreadAttribute.argtypes = (
    *(wintypes.LPVOID, wintypes.DWORD, ctypes.c_size_t),
    *(wintypes.LPVOID, ctypes.c_size_t, wintypes.LPVOID, wintypes.LPVOID),
)


class Adopted:
    """As much of `subprocess.Popen` as `labrig.processes` uses."""

    def __init__(self, command: Sequence[str], parent: int) -> None:
        self._command = command
        with contextlib.ExitStack() as ours, contextlib.ExitStack() as theirs:
            (their_input, to_input), (from_output, their_output) = os.pipe(), os.pipe()
            self.stdin: IO[bytes] | None = ours.enter_context(open(to_input, "wb", 0))
            self.stdout: IO[bytes] | None = ours.enter_context(open(from_output, "rb", 0))
            descriptors = [their_input, their_output, os.open(os.devnull, os.O_WRONLY)]
            for descriptor in descriptors:
                theirs.callback(os.close, descriptor)
            streams = [theirs.enter_context(_lent(each, parent)) for each in descriptors]
            created = _create(command, parent, streams)
            ours.pop_all()
        _winapi.CloseHandle(created.thread)
        self.pid: int = created.pid
        self._handle: int = created.process
        self._code: int | None = None

    def poll(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)
        return None

    def wait(self, timeout: float | None = None) -> int:
        if self._code is None:
            milliseconds = _winapi.INFINITE if timeout is None else round(1000 * timeout)
            if _winapi.WaitForSingleObject(self._handle, milliseconds) == _winapi.WAIT_TIMEOUT:
                raise subprocess.TimeoutExpired(self._command, timeout or 0.0)
            self._code = _winapi.GetExitCodeProcess(self._handle)
        return self._code

    def kill(self) -> None:
        with contextlib.suppress(PermissionError):  # It has ended already.
            _winapi.TerminateProcess(self._handle, 1)

    def __del__(self) -> None:
        if hasattr(self, "_handle"):
            _winapi.CloseHandle(self._handle)


def start(command: Sequence[str]) -> Adopted | None:
    """None if there is no process to adopt it."""
    for pid in _possible_parents():
        with contextlib.suppress(OSError, psutil.Error), _opened(pid, _TO_ADOPT) as parent:
            ours = psutil.Process(pid).username() == psutil.Process().username()
            if ours and not in_a_job(pid):
                return Adopted(command, parent)
    return None


def in_a_job(pid: int) -> bool:
    found = wintypes.BOOL()
    with _opened(pid, _TO_ASK) as process:
        _require(_kernel32.IsProcessInJob(wintypes.HANDLE(process), None, byref(found)))
    return bool(found)


def _possible_parents() -> list[int]:
    """The shell; failing that our own ancestors, the most remote first."""
    shell = wintypes.DWORD()
    _user32.GetWindowThreadProcessId(wintypes.HWND(_user32.GetShellWindow()), byref(shell))
    pids = [shell.value] if shell.value else []
    with contextlib.suppress(psutil.Error):
        pids += [ancestor.pid for ancestor in reversed(psutil.Process().parents())]
    return pids


@contextlib.contextmanager
def _opened(pid: int, rights: int) -> Iterator[int]:
    handle = _winapi.OpenProcess(rights, False, pid)
    try:
        yield handle
    finally:
        _winapi.CloseHandle(handle)


@contextlib.contextmanager
def _lent(descriptor: int, parent: int) -> Iterator[int]:
    """A child inherits handles from its named parent, so that must hold them for a moment."""
    us, same = _winapi.GetCurrentProcess(), _winapi.DUPLICATE_SAME_ACCESS
    lent = _winapi.DuplicateHandle(us, msvcrt.get_osfhandle(descriptor), parent, 0, True, same)
    try:
        yield lent
    finally:
        taken_back = same | _winapi.DUPLICATE_CLOSE_SOURCE
        with contextlib.suppress(OSError):
            _winapi.CloseHandle(_winapi.DuplicateHandle(parent, lent, us, 0, False, taken_back))


def _create(command: Sequence[str], parent: int, streams: list[int]) -> _ProcessInformation:
    size = ctypes.c_size_t()
    _kernel32.InitializeProcThreadAttributeList(None, 2, 0, byref(size))
    attributes = ctypes.create_string_buffer(size.value)
    _require(_kernel32.InitializeProcThreadAttributeList(attributes, 2, 0, byref(size)))
    try:
        handles = (wintypes.HANDLE * 3)(*streams)
        values = {_PARENT_PROCESS: (wintypes.HANDLE * 1)(parent), _HANDLE_LIST: handles}
        for key, value in values.items():
            length = ctypes.sizeof(value)
            _require(
                _kernel32.UpdateProcThreadAttribute(attributes, 0, key, value, length, None, None)
            )
        startup = _StartupInfo(
            size=ctypes.sizeof(_StartupInfo),
            flags=subprocess.STARTF_USESTDHANDLES,
            streams=handles,
            attributes=ctypes.addressof(attributes),
        )
        line = ctypes.create_unicode_buffer(subprocess.list2cmdline(command))
        flags, created = FLAGS | _EXTENDED_STARTUPINFO_PRESENT, _ProcessInformation()
        _require(
            _kernel32.CreateProcessW(
                None, line, None, None, True, flags, None, None, byref(startup), byref(created)
            )
        )
    finally:
        _kernel32.DeleteProcThreadAttributeList(attributes)
    return created


def _require(succeeded: int) -> None:
    if not succeeded:
        raise ctypes.WinError(ctypes.get_last_error())
