"""What the page's server knows of a campaign: the present file of each cell, read sparingly."""

import functools
import json
import math
import threading
import time
import tomllib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from labrig.errors import InputError
from labrig.recording import campaigns, ownership
from labrig.recording.access import reading
from labrig.recording.folders import number_of
from labrig.recording.schema import for_json
from labrig.recording.status import read_status
from labrig.viewing.history import History

_LIVE_STATUS_AGE = 0.1
"""Seconds for which one reading of a live run's status serves every viewer."""
_FINAL_STATUS_AGE = 1.0
"""The same for a finished run, which changes only if it is resumed."""
_HISTORY_AGE = 0.3
_CAMPAIGN_AGE = 0.5
_FIRST_FILE_WAIT = 15.0
"""Seconds. The page's address is printed a moment before the first run's file is there."""
_MOST_FILES = 64
_FIGURE_STREAMS = ("sweep", "section")


class NotThere(LookupError):
    """The campaign has no such channel or run."""


class WatchedFile:
    """However many viewers there are, the run is read once for each refresh."""

    def __init__(self, run: Path) -> None:
        self.run = run
        self._status_lock, self._history_lock = threading.Lock(), threading.Lock()
        self._figures_lock = threading.Lock()
        self._status: dict[str, Any] = {}
        self._status_time = self._overview_time = -math.inf
        self._history: History | None = None
        self._overview = self._figures = b""
        self._figure_rows: list[int] = []

    @functools.cached_property
    def about(self) -> dict[str, str]:
        with reading(self.run) as source:
            setup = source.header().setup
        texts = {key: setup[key] for key in ("sample", "operator", "notes") if key in setup}
        geometry = tomllib.loads(setup.get("cell", "")).get("geometry", {})
        return texts | {"shape": geometry.get("shape", "cylinder")}

    def status(self) -> dict[str, Any]:
        with self._status_lock:
            live = self._status.get("status") == "running"
            age = time.monotonic() - self._status_time
            if age > (_LIVE_STATUS_AGE if live else _FINAL_STATUS_AGE):
                self._status, self._status_time = read_status(self.run), time.monotonic()
            return self._status

    def history(self, span: tuple[float, float] | None) -> bytes:
        status = self.status()
        with self._history_lock:
            fresh = time.monotonic() - self._overview_time < _HISTORY_AGE
            if not span and status["status"] == "running" and fresh:
                return self._overview
            with reading(self.run) as source:
                history = self._history = self._history or History(status.get("frequency_Hz"))
                text = _encode(history.detail(source, *span) if span else history.overview(source))
            if not span:
                self._overview, self._overview_time = text, time.monotonic()
            return text

    def figures(self) -> bytes:
        """The sweep's calibration and the latest section, made again only when they have grown."""
        with self._figures_lock, reading(self.run) as source:
            rows = [source.count(stream) for stream in _FIGURE_STREAMS]
            if rows != self._figure_rows:
                from labrig.viewing.section import section_figure

                figures: dict[str, Any] = {"sweep": None, "section": section_figure(source)}
                if source.count("sweep"):
                    # It loads the cell file's libraries, which other pages do without.
                    from labrig.viewing.calibration import sweep_section

                    figures["sweep"] = sweep_section(source)
                self._figures, self._figure_rows = _encode(figures), rows
            return self._figures


class Watched:
    """A campaign's place, one cell's folder in it, or one run file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.viewers = 0
        self.lingers = False
        """True once the page has outlived the command that started it."""
        self.closing = False
        self._lock = threading.Lock()
        self._files: dict[Path, WatchedFile] = {}
        self._campaign: dict[str, Any] = {}
        self._campaign_time = -math.inf

    def has_files(self) -> bool:
        return any(ownership.exists(run) for run in campaigns.current_files(self.path))

    def campaign(self) -> dict[str, Any]:
        """As read_campaign gives it, cut down to what `path` names."""
        with self._lock:
            if time.monotonic() - self._campaign_time > _CAMPAIGN_AGE:
                self._campaign, self._campaign_time = self._read(), time.monotonic()
            return self._campaign

    def _read(self) -> dict[str, Any]:
        place, only, _ = campaigns.locate(self.path)
        campaign = campaigns.read_campaign(self.path)
        channels = [each for each in campaign["channels"] if only in (None, each["name"])]
        if place != self.path and ownership.is_run_file(self.path):
            status = read_status(self.path)
            ending = {"state": status["status"], "message": status.get("message", "")}
            channels = [channels[0] | ending | {"run": str(self.path)}]
            if status["status"] != "running":
                campaign |= {"status": status["status"], "message": ending["message"]}
                campaign |= {"time_left_s": None, "can_queue": False}
        return campaign | {"channels": channels}

    def channel(self, name: str | None) -> dict[str, Any]:
        """By default the first."""
        for channel in self.campaign()["channels"]:
            if name in (None, channel["name"]):
                return dict(channel)
        raise NotThere(f"there is no channel {name!r}")

    def file(self, name: str | None = None, number: str | None = None) -> WatchedFile:
        """A channel's present run, for which it waits at the start, or the one with this number."""
        deadline = time.monotonic() + _FIRST_FILE_WAIT
        while not (channel := self.channel(name))["run"]:
            if self.campaign()["status"] != "running" or time.monotonic() > deadline:
                raise InputError("no run has been recorded")
            time.sleep(_CAMPAIGN_AGE / 4)
        if number is None:
            return self._file(Path(channel["run"]))
        for run in map(Path, [channel["run"], *channel["runs"]]):
            if str(number_of(run) or 1) == number:
                return self._file(run)
        raise NotThere(f"there is no run {number!r}")

    def _file(self, run: Path) -> WatchedFile:
        with self._lock:
            # A dict keeps its order, so the first is the one that was asked for longest ago.
            self._files[run] = file = self._files.pop(run, None) or WatchedFile(run)
            if len(self._files) > _MOST_FILES:
                del self._files[next(iter(self._files))]
            return file

    def overview(self) -> dict[str, Any]:
        """The campaign with each cell's status. One unreadable file does not hide the others."""
        campaign, channels = self.campaign(), []
        for channel in campaign["channels"]:
            found: dict[str, Any] = {"status": None, "about": {}}
            if channel["run"]:
                try:
                    file = self._file(Path(channel["run"]))
                    found = {"status": file.status(), "about": file.about}
                except (InputError, OSError) as error:
                    found["message"] = str(error)
            channels.append(channel | found)
        return campaign | {"channels": channels, "lingers": self.lingers}


def _encode(data: Any) -> bytes:
    return json.dumps(data, separators=(",", ":"), default=lambda v: for_json(asdict(v))).encode()
