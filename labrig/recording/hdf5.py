"""The run file: one group for each stream, one 1-D dataset for each column."""

import contextlib
import io
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from labrig.errors import InputError
from labrig.recording.heaps import GuardedFile
from labrig.recording.schema import (
    FORMAT_VERSION,
    STREAMS,
    Header,
    Rows,
    Source,
    as_rows,
    has_text,
    slices,
)

_DENSE = ("electrical", "temperature", "chamber", "estimate")
"""Streams with about a row a second, which get larger chunks."""
_LATEST, _LATEST_BYTES = "latest", 16_384
"""A live run's progress, for when its journal is lost. Its size is fixed, since HDF5 never gets
back the space of a string that is replaced."""
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError, AttributeError, OverflowError)
"""What reading a damaged file raises."""


class LaterFormat(InputError):
    pass


def _unopenable(path: Path, disk: GuardedFile, error: Exception) -> InputError:
    size = disk.seek(0, os.SEEK_END)
    disk.seek(0)
    start = disk.read(len(_SIGNATURE))
    if full := re.search(r"truncated file.*stored_eof = ([0-9]+)", str(error)):
        return _damaged(path, f"it is cut short, at {size} of {full[1]} bytes")
    if not any(start):
        return _damaged(path, "it begins with zeros" if size else "it is empty")
    if _SIGNATURE.startswith(start):
        return _damaged(path, str(error))
    return InputError(
        f"{path} is not a readable run file: it is not HDF5",
        "A table of measurements goes through `labrig import` first.",
    )


def _damaged(path: Path, how: str) -> InputError:
    return InputError(
        f"{path} is damaged: {how}",
        "It was left as it is. If it is a copy, copy it again with the files beside it.",
    )


class RunFile:
    """For reading. A stream or column that the file lacks is empty or NaN."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._disk = GuardedFile(path)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        try:
            self._file = h5py.File(self._disk, "r")
        except _DAMAGE as error:
            with self._disk:
                raise _unopenable(path, self._disk, error) from None
        try:
            with self._naming_damage():
                version = self._file.attrs.get("format_version")
                self.status = str(self._file.attrs.get("status", "imported"))
            if version is None:
                raise InputError(f"{path} is an HDF5 file, but not a labrig run")
            if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
                raise LaterFormat(
                    f"{path} has format version {version}", "Upgrade labrig to read it."
                )
        except InputError:
            self.close()
            raise
        self.format_version = int(version)

    @contextlib.contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise _damaged(self._path, str(error)) from None

    def header(self) -> Header:
        file = self._file
        with self._naming_damage():
            setup = {name: text.asstr()[()] for name, text in file.get("setup", {}).items()}
            setup.pop("progress", None)
            profiles = {
                group.attrs["name"]: (group["time"][:].tolist(), group["current"][:].tolist())
                for group in file.get("profiles", {}).values()
            }
            names = ("start_time", "software_version")
            start, version = (str(file.attrs.get(name, "")) for name in names)
        return Header(start, version, setup, profiles)

    def progress(self) -> dict[str, Any]:
        with self._naming_damage():
            text = self._file.get(_LATEST) or self._file.get("setup/progress")
            known = json.loads(text[()]) if text else {}
            return {**known, "status": self.status}

    def count(self, stream: str) -> int:
        return len(self._file.get(f"{stream}/{next(iter(STREAMS[stream]))}", ()))

    def whole_rows(self, stream: str) -> int:
        """Fewer than `count` where a write was cut short between two columns."""
        return min((len(column) for column in self._file.get(stream, {}).values()), default=0)

    def rows(self, stream: str, start: int = 0, stop: int | None = None) -> Rows:
        start, stop, _ = slice(start, stop).indices(self.count(stream))
        if stop <= start:
            return as_rows(stream, [])
        shape = (stop - start, len(STREAMS[stream]))
        rows = np.full(shape, np.nan, object if has_text(stream) else float, order="F")
        group = self._file[stream]
        for index, (column, unit) in enumerate(STREAMS[stream].items()):
            if column in group:
                try:
                    dataset = group[column].asstr() if unit == "text" else group[column]
                    rows[:, index] = dataset[start:stop]
                except (OSError, TypeError, ValueError) as error:
                    raise InputError(
                        f"{self._path}: {stream}/{column} is damaged: {error}"
                    ) from None
        return rows

    def close(self) -> None:
        with self._disk:
            self._file.close()


class _Disk(io.FileIO):
    """Keeps a failed write from HDF5, which can crash the process when it is told of one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def _writing(path: Path, anew: bool) -> Iterator[Any]:
    with _Disk(path, "w+" if anew else "r+") as disk:
        try:
            with h5py.File(disk, "w" if anew else "r+") as file:
                yield file
        finally:
            if disk.error:
                raise disk.error


def write(path: Path, source: Source, progress: Mapping[str, Any], anew: bool = False) -> None:
    """Bring the file up to date with `source`. It is open for no longer than that."""
    with _writing(path, anew) as file:
        if anew:
            _lay_out(file, source.header())
        for stream, columns in STREAMS.items():
            if not source.count(stream):
                continue
            datasets = [file[stream][column] for column in columns]
            for rows in slices(source, stream, len(datasets[0])):
                for dataset, values in zip(datasets, rows.T, strict=True):
                    dataset.resize((len(dataset) + len(rows),))
                    dataset[-len(rows) :] = values.astype(dataset.dtype)
        _note_progress(file, progress)


def _note_progress(file: Any, progress: Mapping[str, Any]) -> None:
    text, running = json.dumps(progress), progress["status"] == "running"
    if running and len(text) <= _LATEST_BYTES:
        file.require_dataset(_LATEST, (), f"S{_LATEST_BYTES}")[()] = text.encode()
    elif _LATEST in file:
        del file[_LATEST]
    if not running or file.attrs.get("status") != "running":
        file.attrs["status"] = progress["status"]
        file["setup/progress"][()] = text


def matches(path: Path, source: Source) -> bool:
    """Whether the closed file holds every row of `source`."""
    file = RunFile(path)
    try:
        return all(
            file.count(stream) == source.count(stream)
            and all(
                np.array_equal(ours, theirs, equal_nan=not has_text(stream))
                for ours, theirs in zip(slices(file, stream), slices(source, stream), strict=True)
            )
            for stream in STREAMS
        )
    finally:
        file.close()


def _lay_out(file: Any, header: Header) -> None:
    file.attrs["format_version"] = FORMAT_VERSION
    file.attrs["start_time"] = header.start_time
    file.attrs["software_version"] = header.software_version
    for stream, columns in STREAMS.items():
        chunks = (1024 if stream in _DENSE else 128,)
        for column, unit in columns.items():
            kind = h5py.string_dtype() if unit == "text" else "<f8"
            dataset = file.create_dataset(
                f"{stream}/{column}", (0,), kind, maxshape=(None,), chunks=chunks
            )
            dataset.attrs["units"] = unit
    for name, text in {**header.setup, "progress": "{}"}.items():
        file[f"setup/{name}"] = storable(text)
    for number, (name, (edges, current)) in enumerate(header.profiles.items(), start=1):
        group = file.create_group(f"profiles/{number}")
        group.attrs["name"] = storable(name)
        group.create_dataset("time", data=edges).attrs["units"] = "s"
        group.create_dataset("current", data=current).attrs["units"] = "A"


def storable(text: str) -> str:
    """HDF5 strings are UTF-8 and end at a zero byte."""
    return text.replace("\0", "\ufffd").encode("utf-8", "replace").decode()
