"""Requests and replies that end in a carriage return, over a serial port or TCP."""

import contextlib
import socket
import time
from typing import Protocol
from urllib.parse import urlsplit

import serial

from drivers.interfaces import TRACE, InstrumentError

_LONGEST_REPLY = 4096
_MOST_LINES = 1000
_SILENCE_S = 0.3
"""Ends a reply of many lines. A long line takes 0.2 s at 9600 baud."""


class _Port(Protocol):
    def send(self, data: bytes) -> None: ...

    def receive(self, timeout: float) -> bytes:
        """Whatever has come, after waiting up to about `timeout` for the first byte."""

    def close(self) -> None: ...


class _SerialPort:
    def __init__(self, url: str, baud: int, timeout: float) -> None:
        # Changing pyserial's time-out reconfigures the port, so it stays short and fixed.
        self._port = serial.serial_for_url(url, baud, timeout=0.05, write_timeout=timeout)

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def receive(self, timeout: float) -> bytes:
        return bytes(self._port.read(self._port.in_waiting or int(timeout > 0)))

    def close(self) -> None:
        self._port.close()


class _TcpPort:
    """pyserial's own socket:// ignores the time-out when connecting and sleeps when closing."""

    def __init__(self, url: str, timeout: float) -> None:
        parts = urlsplit(url)
        self._socket = socket.create_connection((parts.hostname, parts.port or 2049), timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._timeout = timeout

    def send(self, data: bytes) -> None:
        self._socket.settimeout(self._timeout)
        self._socket.sendall(data)

    def receive(self, timeout: float) -> bytes:
        self._socket.settimeout(timeout)
        try:
            if data := self._socket.recv(_LONGEST_REPLY):
                return data
        except (TimeoutError, BlockingIOError):
            return b""
        raise ConnectionError("the other end closed the connection")

    def close(self) -> None:
        self._socket.close()


class SerialLine:
    def __init__(self, url: str, baud: int, timeout: float, pause: float, remedy: str) -> None:
        self._url, self._baud, self._timeout = url, baud, timeout
        self._pause, self._remedy = pause, remedy
        self._port: _Port | None = None
        self._buffer = b""
        self._reply_owed = False
        self._ready = 0.0

    def open(self, probe: str) -> None:
        """After a time-out, also wait out late replies: they come before the one to `probe`."""
        self.close()
        try:
            tcp = self._url.startswith("socket://")
            self._port = (
                _TcpPort(self._url, self._timeout)
                if tcp
                else _SerialPort(self._url, self._baud, self._timeout)
            )
        except (OSError, ValueError) as error:
            raise InstrumentError(
                f"cannot open {self._url}: {error}",
                "Check `port` in the rig file, the cable, and that no other program has the port.",
            ) from error
        if self._reply_owed:
            self.ask(probe)
            for _ in range(100):
                if self._line(2 * self._timeout) is None:
                    break
            self._reply_owed = False

    def close(self) -> None:
        if self._port:
            with contextlib.suppress(OSError):
                self._port.close()
        self._port, self._buffer = None, b""

    def send(self, request: str) -> None:
        if (early := self._ready - time.monotonic()) > 0:
            time.sleep(early)
        TRACE.debug("%s > %r", self._url, request)
        try:
            self._open_port().receive(0.0)
            self._buffer = b""
            self._open_port().send(request.encode("latin-1") + b"\r")
        except OSError as error:
            raise self._lost(error) from error
        self._ready = time.monotonic() + self._pause

    def ask(self, request: str, skip: tuple[str, ...] = ()) -> str:
        """The first line that is neither empty nor in `skip`."""
        self.send(request)
        for _ in range(10):
            if (line := self._line(self._timeout)) is None:
                break
            if line and line not in skip:
                return line
        self._reply_owed = True
        got = f"only {self._buffer!r}" if self._buffer else "no reply"
        raise InstrumentError(f"{got} from {self._url} within {self._timeout:g} s", self._remedy)

    def ask_at_length(self, request: str) -> str:
        """Every line until the other end falls silent. Empty if it does not answer."""
        self.send(request)
        lines: list[str] = []
        while len(lines) < _MOST_LINES:
            line = self._line(min(self._timeout, _SILENCE_S) if lines else self._timeout)
            if line is None:
                break
            lines.append(line)
        return "\n".join(lines)

    def _line(self, timeout: float) -> str | None:
        deadline = time.monotonic() + timeout
        while b"\r" not in self._buffer:
            if (left := deadline - time.monotonic()) <= 0 or len(self._buffer) > _LONGEST_REPLY:
                return None
            try:
                self._buffer += self._open_port().receive(left)
            except OSError as error:
                raise self._lost(error) from error
        line, _, self._buffer = self._buffer.partition(b"\r")
        TRACE.debug("%s < %r", self._url, line)
        return line.decode("latin-1").strip(" \n")

    def _open_port(self) -> _Port:
        if self._port is None:
            raise ConnectionError("not connected")
        return self._port

    def _lost(self, error: OSError) -> InstrumentError:
        return InstrumentError(f"the link to {self._url} is lost: {error}", "Check the cable.")
