"""One channel of a connected instrument: firmware, loading, starting and raw data.

Real instruments now and then answer a request for status with nothing but zeros, or say "stopped"
in mid-run. So nothing that could harm a running chain is done on the word of one reply.
"""

import contextlib
import os
import time
from ctypes import byref, c_int32, c_uint8, c_uint32
from typing import Any

from drivers.biologic import boards
from drivers.biologic.connection import SLOTS, Connection
from drivers.biologic.library import NO_STATUS, WRONG_FIRMWARE, LibraryError, Parameter
from drivers.biologic.structs import ChannelInfos, CurrentValues, DataInfos, is_blank, roomy
from drivers.interfaces import TRACE, InstrumentError

STOPPED = 0
_LIBRARY_KERNEL = 5
_READINGS = 4
"""Of the channel's description, before it is believed that the firmware is missing."""
_BETWEEN_READINGS_S = 0.01


class Channel:
    """Every method blocks in the library, so all are called on the connection's worker thread."""

    def __init__(self, connection: Connection, number: int) -> None:
        self._connection, self._index = connection, number - 1
        self._board = 0
        self.info: Any = ChannelInfos()
        self.firmware_refused = False
        """The firmware has turned down a technique file, so it is from another package."""

    @property
    def board(self) -> boards.Board:
        return boards.BOARDS[self._board]

    def connect(self) -> str:
        """Returns the instrument's model."""
        if not self._connection.open(self)[self._index]:
            raise LibraryError("GetChannelsPlugged", -3)
        code = self._connection.device_code
        self._board = 1 if code in boards.VMP3_FAMILY else 2 if code in boards.VMP300_FAMILY else 0
        if self._connection.library.has("GetChannelBoardType"):
            reported = c_uint32()
            self._call("GetChannelBoardType", byref(reported))
            self._board = reported.value or self._board
        if self._board not in boards.BOARDS:
            raise InstrumentError(f"device code {code} with board type {self._board} is unknown")
        return (boards.VMP3_FAMILY | boards.VMP300_FAMILY).get(code, f"device {code}")

    def has_firmware(self) -> bool:
        """Leaves in `info` the latest description that was not blank."""
        self.info, refusals = ChannelInfos(), 0
        for _ in range(_READINGS):
            info = roomy(ChannelInfos)
            try:
                self._call("GetChannelInfos", byref(info))
            except LibraryError as error:
                if error.code not in WRONG_FIRMWARE:
                    raise
                refusals += 1
                continue
            if info.FirmwareCode == _LIBRARY_KERNEL:
                self.info = info
                return True
            if info.State != STOPPED:
                raise InstrumentError(
                    "the channel is running an experiment under other firmware",
                    "Let it finish or stop it in EC-Lab, then close EC-Lab.",
                )
            if not is_blank(info):
                self.info = info
            time.sleep(_BETWEEN_READINGS_S)
        # Other firmware may refuse to describe the channel. Ours is then not there to be harmed.
        self.firmware_refused |= refusals == _READINGS
        return False

    def load_firmware(self) -> None:
        """Unless forced, the library leaves a channel that has its firmware alone."""
        force = bool(self.firmware_refused or self.info.FirmwareCode)
        selection, results = (c_uint8 * SLOTS)(), (c_int32 * SLOTS)()
        selection[self._index] = 1
        files = (self._path(self.board.kernel), self.board.fpga and self._path(self.board.fpga))
        self._connection.call("LoadFirmware", selection, results, SLOTS, False, force, *files)
        self.firmware_refused = False
        if results[self._index]:
            raise LibraryError("LoadFirmware", results[self._index])
        if not self.has_firmware():
            if is_blank(self.info) and not self.firmware_refused:
                raise InstrumentError(*NO_STATUS)
            raise LibraryError("LoadFirmware", -309)

    def is_stopped(self) -> bool:
        """Only if three replies say so and none contradicts them."""
        agreeing = 0
        for _ in range(6):
            values = roomy(CurrentValues)
            self._call("GetCurrentValues", byref(values))
            if values.State != STOPPED:
                return False
            agreeing += not is_blank(values)
            if agreeing == 3:
                return True
        return False

    def load(self, techniques: list[tuple[str, list[Parameter]]]) -> None:
        library = self._connection.library
        for position, (stem, values) in enumerate(techniques):
            path = self._path(stem + self.board.technique_suffix)
            first, last = position == 0, position == len(techniques) - 1
            try:
                self._call("LoadTechnique", path, library.parameters(values), first, last, False)
            except LibraryError as error:
                self.firmware_refused |= error.code in WRONG_FIRMWARE
                raise

    def start(self) -> None:
        self._call("StartChannel")

    def stop(self) -> None:
        self._call("StopChannel")

    def clear_option_error(self) -> None:
        """It stays in every status reply until it has been read with this call."""
        with contextlib.suppress(InstrumentError):
            self._call("GetOptErr", byref(c_int32()), byref(c_int32()))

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
        return self._connection.library.number(word, self._board)

    def _call(self, name: str, *arguments: Any) -> None:
        self._connection.call(name, self._index, *arguments)

    def _path(self, name: str) -> bytes:
        """The library takes narrow strings, which on Windows are in the ANSI code page."""
        path = str(self._connection.folder / name)
        return path.encode("mbcs", "replace") if os.name == "nt" else os.fsencode(path)
