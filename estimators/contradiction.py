"""Notices when a thermocouple and the estimate differ by more than both allow."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from estimators.cell_model import CellModel
from estimators.field import PLACES
from estimators.joint_state import OUTPUT_OF

_SIGMAS = 3.0
"""Standard deviations of both together that are allowed."""
_THERMOCOUPLE_STD = 0.3
"""K, of an ordinary thermocouple against another."""
_CONTACT_STD = 0.05
"""The share of the cell's rise that a taped thermocouple may miss."""
_LASTING = 10.0
"""Seconds for which the difference must last."""
_READINGS = 3
"""And the readings that must show it, however far apart they are."""
_FORGOTTEN = 120.0
"""Seconds after which a thermocouple that has fallen silent contradicts nothing."""
_RELEASE = 0.6
"""The share of the allowance within which a thermocouple agrees again."""
_MOST_MAGNIFIED = 5.0
"""The largest ratio of the inside's error to a thermocouple's that is allowed for."""


@dataclass
class _Quarrel:
    since: float
    latest: float = -math.inf
    readings: int = 0
    gap: float = 0.0

    @property
    def lasting(self) -> bool:
        return self.readings >= _READINGS and self.latest - self.since >= _LASTING


class Contradiction:
    """All three figures are in kelvin, and zero while every thermocouple agrees."""

    def __init__(self, cell: CellModel) -> None:
        self.gap = 0.0
        """The largest difference."""
        self.error = 0.0
        """What that implies for the inside, which rises further than the skin."""
        self.warmer = 0.0
        """The same, from only those thermocouples that read warmer than the estimate."""
        self._quarrels: dict[str, _Quarrel] = {}
        field = cell.field
        modelled = PLACES if field.has_ends else ("core", "surface")
        self._offsets = {place: cell.thermocouples.offsets.get(place, 0.0) for place in modelled}
        rises = field.readout(list(PLACES.values())) @ field.steady(1.0)
        ratios = (rises.max() / rises).clip(1.0, _MOST_MAGNIFIED)
        self._magnified = dict(zip(PLACES, ratios.tolist(), strict=True))

    def check(
        self,
        time: float,
        readings: Mapping[str, float],
        ambient: float,
        expected: Sequence[float],
        stds: Sequence[float],
    ) -> None:
        """`expected` and `stds` are a state's outputs."""
        for place, reading in readings.items():
            if place not in self._offsets:
                continue
            output, quarrel = OUTPUT_OF[place], self._quarrels.get(place)
            gap = reading - self._offsets[place] - expected[output]
            if not quarrel and abs(gap) < _SIGMAS * _THERMOCOUPLE_STD:
                continue
            contact = _CONTACT_STD * (expected[output] - ambient)
            allowed = _SIGMAS * math.hypot(stds[output], _THERMOCOUPLE_STD, contact)
            if abs(gap) > allowed * (_RELEASE if quarrel and quarrel.lasting else 1.0):
                quarrel = self._quarrels.setdefault(place, _Quarrel(time))
                quarrel.latest, quarrel.readings = time, quarrel.readings + 1
                # Growth is capped, so that one wild sample in a quarrel does not burst the band.
                limit = 1.5 * abs(quarrel.gap) if quarrel.lasting else math.inf
                quarrel.gap = min(max(gap, -limit), limit)
            elif quarrel:
                del self._quarrels[place]
        if self._quarrels or self.gap:
            self._sum_up(time)

    def _sum_up(self, time: float) -> None:
        self._quarrels = {
            place: quarrel
            for place, quarrel in self._quarrels.items()
            if time - quarrel.latest < _FORGOTTEN
        }
        gaps = {place: q.gap for place, q in self._quarrels.items() if q.lasting}
        errors = [0.0, *(gap * self._magnified[place] for place, gap in gaps.items())]
        self.gap = max(map(abs, gaps.values()), default=0.0)
        self.error, self.warmer = max(map(abs, errors)), max(errors)
