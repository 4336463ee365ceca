"""The private link from a stand-in library to the simulated rig: one JSON line each way."""

import contextlib
import json
import socket
from typing import Any

from mock_instruments.wire import LISTENING

LOST = -200


class Remote:
    def __init__(self, address: str) -> None:
        host, _, port = address.rpartition(":")
        self._address = (host, int(port))
        self._stream: Any = None

    def ask(self, name: str, *arguments: Any) -> tuple[int, Any]:
        """An error code, 0 for none, and the result."""
        try:
            exchange = LISTENING.get(self._address[1], self._over_tcp)
            code, result = json.loads(exchange(json.dumps([name, arguments]).encode()) or b"")
        except (OSError, ValueError):
            self.close()
            return LOST, None
        return code, result

    def _over_tcp(self, request: bytes) -> bytes:
        if self._stream is None:
            with socket.create_connection(self._address, 10) as connection:
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._stream = connection.makefile("rwb")
        self._stream.write(request + b"\n")
        self._stream.flush()
        return bytes(self._stream.readline())

    def close(self) -> None:
        if self._stream:
            with contextlib.suppress(OSError):
                self._stream.close()
        self._stream = None
