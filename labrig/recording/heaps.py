"""Keeps HDF5 from a damaged heap of strings, on which it would loop for ever.

A global heap is a 16-byte header and then objects, each with a 16-byte header of its own. HDF5
steps from one to the next by its size, so a block of zeros, as a power cut leaves, holds it there.
"""

import io
import os
import struct
from typing import Any

_SIGNATURE = b"GCOL\x01\0\0\0"
_HEAP = struct.Struct("<8xQ")
"""Its size in bytes, with this header."""
_OBJECT = struct.Struct("<H6xQ")
"""Its index and size. Index 0 is the free space, whose size alone includes this header."""


class GuardedFile(io.FileIO):
    """For reading. Such a heap loses its signature, which HDF5 reports as an error."""

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        if count >= _HEAP.size and view[: len(_SIGNATURE)] == _SIGNATURE:
            (size,), end = _HEAP.unpack_from(view), self.tell()
            self.seek(end - count)
            if size > os.fstat(self.fileno()).st_size or not _can_be_walked(self.read(size)):
                view[0] = 0
            self.seek(end)
        return count


def _can_be_walked(heap: bytes) -> bool:
    position = _HEAP.size
    while position + _OBJECT.size <= len(heap):
        index, size = _OBJECT.unpack_from(heap, position)
        step = _OBJECT.size + (size + 7) // 8 * 8 if index else size
        if not step:
            return False
        position += step
    return position <= len(heap)
