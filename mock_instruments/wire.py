"""Serves lines of bytes on loopback TCP or a pseudo-terminal."""

import contextlib
import os
import select
import socket
import sys
import threading
from collections.abc import Callable

Handler = Callable[[bytes], bytes | None]
"""Gives the reply to one request, if any. Raises `ConnectionError` to drop the link."""

LISTENING: dict[int, Handler] = {}
"""By port, so that a stand-in library in this process can do without the socket."""


class Server:
    """A thread for each connection, until `close`."""

    def __init__(self, handler: Handler, terminator: bytes) -> None:
        self._handler, self._terminator = handler, terminator
        self._closed = threading.Event()
        self._port: int = 0
        self._connections: set[socket.socket] = set()

    def on_tcp(self) -> int:
        """Listen on a free port of the loopback interface, and return it."""
        listener = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self._accept, args=[listener], daemon=True).start()
        self._port = int(listener.getsockname()[1])
        LISTENING[self._port] = self._handler
        return self._port

    def on_pty(self) -> str:
        """Return the device to open as a serial port."""
        if sys.platform == "win32":
            raise ValueError("Windows has no pseudo-terminals; use link=tcp")
        import tty

        ours, theirs = os.openpty()
        tty.setraw(theirs)

        def receive(size: int) -> bytes:
            return os.read(ours, size) if self._readable(ours) else b""

        def serve() -> None:
            while not self._closed.is_set():
                self._serve(receive, lambda data: os.write(ours, data))
            os.close(ours)
            os.close(theirs)

        threading.Thread(target=serve, daemon=True).start()
        return os.ttyname(theirs)

    def close(self) -> None:
        self._closed.set()
        LISTENING.pop(self._port, None)
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def _readable(self, descriptor: int) -> bool:
        while not self._closed.is_set():
            if select.select([descriptor], [], [], 0.1)[0]:
                return not self._closed.is_set()
        return False

    def _accept(self, listener: socket.socket) -> None:
        def serve(connection: socket.socket) -> None:
            self._connections.add(connection)
            with connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(connection.recv, connection.sendall)
            self._connections.discard(connection)

        with listener:
            while self._readable(listener.fileno()):
                threading.Thread(target=serve, args=[listener.accept()[0]], daemon=True).start()

    def _serve(self, receive: Callable[[int], bytes], send: Callable[[bytes], object]) -> None:
        buffer = b""
        with contextlib.suppress(OSError):
            while not self._closed.is_set() and (data := receive(65536)):
                *requests, buffer = (buffer + data).split(self._terminator)
                for request in requests:
                    if reply := self._handler(request.strip(b"\r\n")):
                        send(reply)
