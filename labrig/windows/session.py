"""Hears of a log-off, a shutdown or an update's restart, and holds it up while we finish.

A console program is told of these through its console handler only until something loads user32,
as ctypes and the vendors' libraries do. After that, Windows tells top-level windows only. So a
thread keeps a hidden one.
"""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from ctypes import byref, wintypes

assert sys.platform == "win32"

TITLE = "labrig"
_WM_DESTROY, _WM_CLOSE, _WM_ENDSESSION = 0x02, 0x10, 0x16
_FIRST_TO_BE_TOLD = 0x3FF
"""The highest shutdown level open to programs. Our launcher and the watchdog must outlast us."""
_REASON = "labrig is stopping the current and closing its files."

_MESSAGE = (wintypes.HWND, wintypes.UINT, wintypes.WPARAM, wintypes.LPARAM)
_Procedure = ctypes.WINFUNCTYPE(ctypes.c_ssize_t, *_MESSAGE)


class _WindowClass(ctypes.Structure):
    _fields_ = (
        ("style", wintypes.UINT),
        ("procedure", _Procedure),
        ("class_extra", ctypes.c_int),
        ("window_extra", ctypes.c_int),
        ("instance", wintypes.HINSTANCE),
        ("icon", wintypes.HANDLE),
        ("cursor", wintypes.HANDLE),
        ("background", wintypes.HANDLE),
        ("menu", wintypes.LPCWSTR),
        ("name", wintypes.LPCWSTR),
    )


_user32, _kernel32 = ctypes.WinDLL("user32"), ctypes.WinDLL("kernel32")
_user32.DefWindowProcW.argtypes = _user32.PostMessageW.argtypes = _MESSAGE
_user32.DefWindowProcW.restype = ctypes.c_ssize_t
_user32.CreateWindowExW.argtypes = (
    *(wintypes.DWORD, wintypes.LPCWSTR, wintypes.LPCWSTR, wintypes.DWORD),
    *[ctypes.c_int] * 4,
    *[wintypes.HANDLE] * 4,
)
_user32.CreateWindowExW.restype = wintypes.HWND
_user32.ShutdownBlockReasonCreate.argtypes = (wintypes.HWND, wintypes.LPCWSTR)
_user32.ShutdownBlockReasonDestroy.argtypes = (wintypes.HWND,)


@contextlib.contextmanager
def listening(on_end: Callable[[], None]) -> Iterator[None]:
    """`on_end` is called on another thread. Windows may end the process as soon as it returns.

    Windows first asks every program whether the session may end, and any of them can refuse. We
    agree, and act only once it is certain, so a shutdown that is called off costs no run.
    """
    window = _Window(on_end)
    thread = threading.Thread(target=window.serve, name="session", daemon=True)
    thread.start()
    window.made.wait(10)
    level, flags = wintypes.DWORD(), wintypes.DWORD()
    _kernel32.GetProcessShutdownParameters(byref(level), byref(flags))
    _kernel32.SetProcessShutdownParameters(_FIRST_TO_BE_TOLD, 0)
    try:
        yield
    finally:
        _kernel32.SetProcessShutdownParameters(level, flags)
        window.close()
        thread.join(2)


class _Window:
    def __init__(self, on_end: Callable[[], None]) -> None:
        self.made = threading.Event()
        self._on_end = on_end
        self._handle: int | None = None
        self._closing = False

    def serve(self) -> None:
        """With no desktop, as in a service, there is no window, and the console handler works."""
        kind = _WindowClass(procedure=_Procedure(self._receive), name=f"labrig-{id(self)}")
        try:
            if _user32.RegisterClassW(byref(kind)):
                self._handle = _user32.CreateWindowExW(0, kind.name, TITLE, *[0] * 5, *[None] * 4)
            if self._handle:
                # A program without a visible window gets only 5 s, unless it gives a reason.
                _user32.ShutdownBlockReasonCreate(self._handle, _REASON)
        finally:
            self.made.set()
        message = wintypes.MSG()
        while self._handle and _user32.GetMessageW(byref(message), None, 0, 0) > 0:
            _user32.DispatchMessageW(byref(message))
        _user32.UnregisterClassW(kind.name, None)

    def close(self) -> None:
        self._closing = True
        if self._handle:
            _user32.PostMessageW(self._handle, _WM_CLOSE, 0, 0)

    def _receive(self, handle: int, message: int, word: int, long: int) -> int:
        # `taskkill` without /F, and an installer that needs our files, ask with WM_CLOSE.
        if (message == _WM_ENDSESSION and word) or (message == _WM_CLOSE and not self._closing):
            self._on_end()
            return 0
        if message == _WM_DESTROY:
            _user32.ShutdownBlockReasonDestroy(handle)
            _user32.PostQuitMessage(0)
        return int(_user32.DefWindowProcW(handle, message, word, long))
