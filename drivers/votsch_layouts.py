"""Where an ASCII-2 write (E) finds its values in the reply to a read (I).

A write carries every setpoint and output, so all that labrig does not mean to change are copied
from a read. The two frames differ in length and order, and from chamber to chamber.
"""

import re
from typing import NamedTuple


class Layout(NamedTuple):
    sources: tuple[int | None, ...]
    """For each value of a write, its place in a read; None for one that is unused."""
    bits: int
    """In a write."""

    def resized(self, count: int) -> "Layout":
        return self._replace(sources=(*self.sources, *[None] * count)[:count])


KNOWN = {
    (10, 16): Layout((0, 2, 4, None, None), 16),  # VT4002
    (14, 32): Layout((0, 2, 4, None, None, None, None), 32),  # VC3 7060
    (16, 32): Layout((0, 2, 4, 6, 7, None, None, None, None), 32),  # VT3 7060 with a cabinet
    (11, 32): Layout((0, 2, 4, 5, 6), 26),  # a "DYNAMIC" configuration
    (4, 32): Layout((0, 2, 3), 32),  # VTS 7011-5
    (5, 32): Layout((0, 2), 17),  # VC L4006
}
"""By the number of values and of bits in a read."""

_FIELDS = r"((?:(?:CV|SV|MV)\d\d)+)((?:DO\d\d)+)"


def from_description(text: str, values: int) -> Layout | None:
    """From a newer controller's answer to `?`, if that fits a read of so many `values`.

    It lists the fields of both frames: control values (CV), which a read gives as setpoint then
    measurement; set values (SV); measured values (MV); and outputs (DO). Lines break anywhere.
    """
    text = re.sub(r"\s", "", text)
    write, read = re.search(rf"\$\d\dE{_FIELDS}", text), re.search(rf"\$\d\dI<CR>{_FIELDS}", text)
    if not (write and read):
        return None
    written, shown = (re.findall("....", match[1]) for match in (write, read))
    settable = [name for name in written if not name.startswith("MV")]
    if len(shown) != values or written[0] != shown[0] or not set(settable) <= set(shown):
        return None
    sources = tuple(shown.index(name) if name in settable else None for name in written)
    # One controller's list leaves out some of the outputs, so the last one's number counts.
    return Layout(sources, int(write[2][-2:]) + 1)
