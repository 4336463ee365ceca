"""One channel of a connected instrument: firmware, loading, starting and raw data."""

import contextlib
import os
from ctypes import byref, c_int32, c_uint8, c_uint32
from pathlib import Path
from typing import Any

from drivers.biologic import boards
from drivers.biologic.library import WRONG_FIRMWARE, Library, LibraryError, Parameter
from drivers.biologic.structs import ChannelInfos, CurrentValues, DataInfos, DeviceInfos, roomy
from drivers.interfaces import TRACE, InstrumentError

STOPPED = 0
_LIBRARY_KERNEL = 5
_SLOTS = 16


class Channel:
    """Every method blocks in the library, so all are called on the driver's worker thread."""

    def __init__(self, library: Library, folder: Path, number: int) -> None:
        self._library, self._folder, self._index = library, folder, number - 1
        self._id: int | None = None
        self._board = 0
        self.info: Any = ChannelInfos()

    @property
    def board(self) -> boards.Board:
        return boards.BOARDS[self._board]

    def connect(self, address: str, timeout: float) -> str:
        self.disconnect()
        handle, device = c_int32(), roomy(DeviceInfos)
        seconds = max(round(timeout), 1)
        self._library.call("Connect", address.encode(), seconds, byref(handle), byref(device))
        self._id = handle.value
        plugged = (c_uint8 * _SLOTS)()
        self._library.call("GetChannelsPlugged", self._id, plugged, _SLOTS)
        if not plugged[self._index]:
            raise LibraryError("GetChannelsPlugged", -3)
        code = device.DeviceCode
        self._board = 1 if code in boards.VMP3_FAMILY else 2 if code in boards.VMP300_FAMILY else 0
        if self._library.has("GetChannelBoardType"):
            reported = c_uint32()
            self._call("GetChannelBoardType", byref(reported))
            self._board = reported.value or self._board
        if self._board not in boards.BOARDS:
            raise InstrumentError(f"device code {code} with board type {self._board} is unknown")
        return (boards.VMP3_FAMILY | boards.VMP300_FAMILY).get(code, f"device {code}")

    def disconnect(self) -> None:
        """A running chain goes on without the connection."""
        if self._id is not None:
            with contextlib.suppress(InstrumentError):
                self._library.call("Disconnect", self._id)
        self._id = None

    def has_firmware(self) -> bool:
        info = roomy(ChannelInfos)
        try:
            self._call("GetChannelInfos", byref(info))
        except LibraryError as error:
            if error.code not in WRONG_FIRMWARE:
                raise
        self.info = info
        return bool(info.FirmwareCode == _LIBRARY_KERNEL)

    def load_firmware(self) -> None:
        if self.info.State != STOPPED:
            raise InstrumentError(
                "the channel is running an experiment under other firmware",
                "Let it finish or stop it in EC-Lab, then close EC-Lab.",
            )
        selection, results = (c_uint8 * _SLOTS)(), (c_int32 * _SLOTS)()
        selection[self._index] = 1
        files = (self._path(self.board.kernel), self.board.fpga and self._path(self.board.fpga))
        self._library.call(
            "LoadFirmware", self._id, selection, results, _SLOTS, False, True, *files
        )
        if results[self._index] or not self.has_firmware():
            raise LibraryError("LoadFirmware", results[self._index] or -309)

    def load(self, techniques: list[tuple[str, list[Parameter]]]) -> None:
        for position, (stem, values) in enumerate(techniques):
            path = self._path(stem + self.board.technique_suffix)
            first, last = position == 0, position == len(techniques) - 1
            self._call("LoadTechnique", path, self._library.parameters(values), first, last, False)

    def start(self) -> None:
        self._call("StartChannel")

    def stop(self) -> None:
        self._call("StopChannel")

    def values(self) -> Any:
        values = roomy(CurrentValues)
        self._call("GetCurrentValues", byref(values))
        return values

    def data(self) -> tuple[list[list[int]], Any, Any]:
        """Rows of raw words from one technique, their DataInfos, and the CurrentValues."""
        words, infos, values = (c_uint32 * 1000)(), roomy(DataInfos), roomy(CurrentValues)
        self._call("GetData", words, byref(infos), byref(values))
        count, width = infos.NbRows, infos.NbCols
        if count < 0 or (count and not 3 <= width <= len(words) // count):
            raise InstrumentError(f"garbled data block of {count} rows by {width} columns")
        rows = [words[row * width : (row + 1) * width] for row in range(count)]
        TRACE.debug("technique %d at %r s: %r", infos.TechniqueID, infos.StartTime, rows)
        return rows, infos, values

    def number(self, word: int) -> float:
        return self._library.number(word, self._board)

    def _call(self, name: str, *arguments: Any) -> None:
        if self._id is None:
            raise LibraryError(name, -1)
        self._library.call(name, self._id, self._index, *arguments)

    def _path(self, name: str) -> bytes:
        """The library takes narrow strings, which on Windows are in the ANSI code page."""
        path = str(self._folder / name)
        return path.encode("mbcs", "replace") if os.name == "nt" else os.fsencode(path)
