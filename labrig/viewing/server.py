"""The live page and its routes. It only reads the run's files, so it cannot delay the run."""

import asyncio
import contextlib
import json
import secrets
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from labrig.errors import InputError
from labrig.recording import campaigns
from labrig.viewing.figures import STATIC
from labrig.viewing.watched import NotThere, Watched, WatchedFile

LOOPBACK = ("127.0.0.1", "localhost", "::1")
_PUSH_EVERY = 0.2
_SLOWEST_PUSH = 1.0
_GOING = ("running", "waiting")
_FILES = {"/": STATIC / "page.html"}
_FILES |= {f"/{file.name}": file for file in STATIC.iterdir() if file.suffix in (".js", ".css")}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

Handler = Callable[[Request], Response]
"""Starlette runs each in a thread, so it may wait for a file."""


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
        def endpoint(request: Request) -> Response:
            try:
                response = refusal(request) or handler(request)
            except NotThere as error:
                response = _error(404, str(error))
            except (InputError, OSError) as error:
                response = _error(503, str(error))
            response.headers.update(_HEADERS)
            return response

        return endpoint

    def file(request: Request) -> Response:
        path = _FILES[request.url.path]
        # The Windows registry often has a wrong type for scripts, so none is guessed.
        kind = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}[path.suffix]
        return FileResponse(path, media_type=kind)

    def chosen(request: Request) -> WatchedFile:
        return watched.file(request.query_params.get("channel"), request.query_params.get("run"))

    def status(request: Request) -> Response:
        return JSONResponse(chosen(request).status())

    def stream(request: Request) -> Response:
        chosen(request)  # An unknown channel is refused before the stream begins.
        return _pushing(watched, lambda: chosen(request).status())

    def figures(request: Request) -> Response:
        return Response(chosen(request).figures(), media_type="application/json")

    def history(request: Request) -> Response:
        span, query = None, request.query_params
        if "start" in query or "end" in query:
            try:
                span = (float(query["start"]), float(query["end"]))
                if not -1e10 < span[0] < span[1] < 1e10:
                    raise ValueError
            except (KeyError, ValueError):
                return _error(400, "start and end are seconds, the earlier first")
        return Response(chosen(request).history(span), media_type="application/json")

    def control(request: Request) -> Response:
        action, name = request.url.path.removeprefix("/api/"), request.query_params.get("channel")
        path = watched.path
        if name:
            path = Path(watched.campaign()["campaign"], watched.channel(name)["name"])
        # A run whose files cannot be read just now must still be stoppable.
        with contextlib.suppress(InputError, OSError):
            if reason := _why_not(watched, action, name):
                return _error(409, reason)
        try:
            campaigns.request(path, action)
        except InputError:
            return _error(409, "the run is over")
        return JSONResponse({"requested": action})

    def remove(request: Request) -> Response:
        try:
            number = int(request.query_params["run"])
        except (KeyError, ValueError):
            return _error(400, "run is the number of a run in the queue")
        try:
            campaigns.remove_from_queue(watched.path, number)
        except InputError as error:
            return _error(409, str(error))
        return JSONResponse({"removed": number})

    def close(_: Request) -> Response:
        if not watched.lingers:
            return _error(409, "the page ends with the command that serves it")
        watched.closing = True
        return JSONResponse({"requested": "close"})

    readers: dict[str, Handler] = {
        **dict.fromkeys(_FILES, file),
        "/api/status": status,
        "/api/stream": stream,
        "/api/history": history,
        "/api/figures": figures,
        "/api/campaign": lambda _: JSONResponse(watched.overview()),
        "/api/campaign/stream": lambda _: _pushing(watched, watched.overview),
    }
    actions: dict[str, Handler] = {
        **{f"/api/{action}": control for action in ("pause", "resume", "stop")},
        "/api/remove": remove,
        "/api/close": close,
    }
    return Starlette(
        routes=[
            *(Route(path, guarded(handler)) for path, handler in readers.items()),
            *(Route(path, guarded(handler), methods=["POST"]) for path, handler in actions.items()),
        ]
    )


def _why_not(watched: Watched, action: str, name: str | None) -> str:
    campaign = watched.overview()
    if campaign["status"] != "running" or (name and watched.channel(name)["state"] not in _GOING):
        return "the run is over"
    if action != "stop" and (campaign["channels"][0]["status"] or {}).get("following"):
        return "labrig only follows this run, and cannot pause its current"
    return ""


def _pushing(watched: Watched, read: Callable[[], dict[str, Any]]) -> Response:
    """Always the latest state, so a slow viewer skips some and nothing queues for it."""

    async def pushes() -> AsyncIterator[str]:
        watched.viewers += 1
        try:
            yield "retry: 1000\n\n"
            while not watched.closing:
                try:
                    state = await run_in_threadpool(read)
                except (InputError, OSError, NotThere):
                    return
                yield f"data: {json.dumps(state)}\n\n"
                # Each cell's file has to be read, so many cells are pushed less often.
                period = _PUSH_EVERY * len(state.get("channels", [state]))
                live = state["status"] == "running"
                await asyncio.sleep(min(period, _SLOWEST_PUSH) if live else _SLOWEST_PUSH)
        finally:
            watched.viewers -= 1

    return StreamingResponse(pushes(), media_type="text/event-stream")


def _error(code: int, message: str) -> Response:
    return JSONResponse({"error": message}, code)
