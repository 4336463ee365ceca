"""The live page and its routes. It only reads the run's files, so it cannot delay the run."""

import asyncio
import json
import math
import secrets
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from labrig.errors import InputError
from labrig.recording.access import reading
from labrig.recording.ownership import request as ask_runner
from labrig.recording.status import read_status
from labrig.viewing.figures import STATIC
from labrig.viewing.history import History

LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PUSH_EVERY = 0.2
_FILES = {"/": STATIC / "page.html"}
_FILES |= {f"/{file.name}": file for file in STATIC.iterdir() if file.suffix in (".js", ".css")}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

Handler = Callable[[Request], Awaitable[Response]]


class Watched:
    """One run at a time. However many viewers there are, it is read once for each refresh."""

    def __init__(self, run: Path) -> None:
        self.viewers, self.closing = 0, False
        self._status_lock, self._history_lock = threading.Lock(), threading.Lock()
        self.follow(run)

    def follow(self, run: Path) -> None:
        with self._status_lock, self._history_lock:
            self.run = run
            self._history: History | None = None
            self._status: tuple[float, dict[str, Any]] = (-math.inf, {})
            self._overview = (-math.inf, b"")

    def status(self) -> dict[str, Any]:
        with self._status_lock:
            read, status = self._status
            if time.monotonic() - read > (0.1 if status.get("status") == "running" else 1.0):
                self._status = (time.monotonic(), read_status(self.run))
            return self._status[1]

    def history(self, span: tuple[float, float] | None) -> bytes:
        status = self.status()
        with self._history_lock:
            made, text = self._overview
            if not span and status["status"] == "running" and time.monotonic() - made < 0.3:
                return text
            with reading(self.run) as source:
                history = self._history = self._history or History(status.get("frequency_Hz"))
                data = history.detail(source, *span) if span else history.overview(source)
            text = json.dumps(data, separators=(",", ":")).encode()
            if not span:
                self._overview = (time.monotonic(), text)
            return text


def make_app(watched: Watched, token: str, public: bool) -> Starlette:
    """With `public`, any Host is accepted and reading needs the token too."""

    def refusal(request: Request) -> Response | None:
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        try:
            foreign = not public and urlsplit(f"//{host}").hostname not in LOOPBACK
        except ValueError:
            foreign = True
        if foreign or origin not in (None, f"http://{host}"):
            return _error(403, "the request comes from another site")
        given = request.query_params.get("token") or request.headers.get(
            "authorization", ""
        ).removeprefix("Bearer ")
        asset = request.url.path in _FILES and request.url.path != "/"
        if (request.method == "POST" or (public and not asset)) and not secrets.compare_digest(
            given.encode(), token.encode()
        ):
            return _error(401, "this needs the token in the address that labrig printed")
        return None

    def guarded(handler: Handler) -> Handler:
        async def endpoint(request: Request) -> Response:
            try:
                response = refusal(request) or await handler(request)
            except (InputError, OSError) as error:
                response = _error(503, str(error))
            response.headers.update(_HEADERS)
            return response

        return endpoint

    async def file(request: Request) -> Response:
        path = _FILES[request.url.path]
        # The Windows registry often has a wrong type for scripts, so none is guessed.
        kind = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}[path.suffix]
        return FileResponse(path, media_type=kind)

    async def status(_: Request) -> Response:
        return JSONResponse(await run_in_threadpool(watched.status))

    async def stream(_: Request) -> Response:
        return StreamingResponse(_pushes(watched), media_type="text/event-stream")

    async def history(request: Request) -> Response:
        span, query = None, request.query_params
        if "start" in query or "end" in query:
            try:
                span = (float(query["start"]), float(query["end"]))
                if not -1e10 < span[0] < span[1] < 1e10:
                    raise ValueError
            except (KeyError, ValueError):
                return _error(400, "start and end are seconds, the earlier first")
        return Response(
            await run_in_threadpool(watched.history, span), media_type="application/json"
        )

    async def control(request: Request) -> Response:
        action = request.url.path.removeprefix("/api/")
        if (await run_in_threadpool(watched.status))["status"] != "running":
            return _error(409, "the run is over")
        ask_runner(watched.run, action)
        return JSONResponse({"requested": action})

    readers = dict.fromkeys(_FILES, file) | {
        "/api/status": status,
        "/api/stream": stream,
        "/api/history": history,
    }
    routes = [Route(path, guarded(handler)) for path, handler in readers.items()]
    routes += [
        Route(f"/api/{action}", guarded(control), methods=["POST"])
        for action in ("pause", "resume", "stop")
    ]
    return Starlette(routes=routes)


async def _pushes(watched: Watched) -> AsyncIterator[str]:
    """Always the latest status, so a slow viewer skips some and nothing queues for it."""
    watched.viewers += 1
    try:
        yield "retry: 1000\n\n"
        while not watched.closing:
            try:
                status = await run_in_threadpool(watched.status)
            except (InputError, OSError):
                return
            yield f"data: {json.dumps(status)}\n\n"
            await asyncio.sleep(_PUSH_EVERY if status["status"] == "running" else 1.0)
    finally:
        watched.viewers -= 1


def _error(code: int, message: str) -> Response:
    return JSONResponse({"error": message}, code)
