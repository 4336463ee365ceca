"""Plots as plain data. `labrig.viewing` draws them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Style = Literal["line", "dots", "markers", "joined", "crosses", "steps", "field"]
"""`dots` is a dotted line, `joined` is markers on a line, and `field` is a map of `shade`."""


@dataclass(frozen=True)
class Series:
    name: str
    x: Any
    y: Any
    style: Style = "line"
    low: Any = None
    """Makes the series a band, from these values up to `y`."""
    shade: Any = None
    """The temperature in °C that colours it, or one for each marker or each point of a field."""
    colour: int | None = None
    """Its place in the palette, for series that must match. By default each has the next."""
    notes: Mapping[str, Any] | None = None
    """More values for each point, by their labels. They are in the read-out and the CSV."""


@dataclass(frozen=True)
class Figure:
    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    log_x: bool = False
    equal_axes: bool = False
    """A unit is as long on one axis as on the other, as a Nyquist plot needs."""
