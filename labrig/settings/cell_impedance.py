"""The `[impedance]` table of a cell file."""

import math
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from drivers import Settings
from estimators.curve import DecayCurve
from estimators.impedance import UNSTATED_RANGE, Feature, ImpedanceModel, Table
from protocols.steps import Pair, Positive

_SAME_CURVE = 2.0
"""K within which the parabola follows the curve in the middle of the range."""


def _ascending(rows: list[list[float]]) -> list[list[float]]:
    if len({len(row) for row in rows}) > 1 or any(len(row) not in (2, 3) for row in rows):
        raise ValueError("give rows of the same length, with two or three numbers")
    if any(before[0] >= after[0] for before, after in pairwise(rows)):
        raise ValueError("give the rows in ascending order of their first number")
    return rows


Rows = Annotated[list[list[float]], AfterValidator(_ascending)]
Pairs = Annotated[list[Pair], AfterValidator(_ascending)]


def _table(rows: list[list[float]]) -> Table:
    return tuple(map(tuple, rows))


def _pairs(rows: list[list[float]]) -> tuple[tuple[float, float], ...]:
    return tuple((first, second) for first, second in rows)


class Impedance(Settings):
    frequency_Hz: Positive
    feature: Feature
    offset_ohm: float
    coefficients: list[float] = Field(min_length=3, max_length=3)
    valid_range_degC: Pair | None = None
    noise_ohm: float | None = Field(default=None, ge=0)
    amplitude_App: Positive | None = None
    curve_point: list[float] | None = Field(default=None, min_length=3, max_length=3)
    curve_decay: list[float] | None = Field(default=None, min_length=3, max_length=3)
    equilibrium: bool = False
    curve_std_K: Pairs = Field(default_factory=list)
    soc_shift_K: Rows = Field(default_factory=list)
    soc_std_K: Pairs = Field(default_factory=list)
    reference_frequency_Hz: Positive | None = None
    reference_ohm: Pairs = Field(default_factory=list)

    @property
    def model(self) -> ImpedanceModel:
        a1, a2, a3 = self.coefficients
        valid = self.valid_range_degC
        return ImpedanceModel(
            frequency=self.frequency_Hz,
            feature=self.feature,
            offset=self.offset_ohm,
            coefficients=(a1, a2, a3),
            valid_range=(valid[0], valid[1]) if valid else None,
            noise=self.noise_ohm,
            curve=self._curve,
            equilibrium=self.equilibrium,
            curve_std=_pairs(self.curve_std_K),
            soc_shift=_table(self.soc_shift_K),
            soc_std=_pairs(self.soc_std_K),
            reference_frequency=self.reference_frequency_Hz,
            reference=_pairs(self.reference_ohm),
        )

    @property
    def _curve(self) -> DecayCurve | None:
        if self.curve_point is None or self.curve_decay is None:
            return None
        temperature, value, slope = self.curve_point
        return DecayCurve(temperature, value, slope, tuple(self.curve_decay))

    @model_validator(mode="after")
    def _curve_is_the_parabolas(self) -> Self:
        """So that coefficients which were changed by hand are not silently ignored."""
        if (self.curve_point is None) != (self.curve_decay is None):
            raise ValueError("give both curve_point and curve_decay, or neither")
        if curve := self._curve:
            with np.errstate(all="ignore"):
                ratios = curve.slopes(np.array(self.model.span)) / (curve.slope or math.nan)
            if not all(1e-4 < ratio < 1e4 for ratio in ratios):
                raise ValueError("curve_point and curve_decay give no usable curve over the range")
            if not abs(self.model.temperature(curve.value) - curve.temperature) < _SAME_CURVE:
                raise ValueError(
                    "curve_point and the coefficients describe different curves; to use the "
                    "coefficients, remove curve_point and curve_decay"
                )
        return self

    @model_validator(mode="after")
    def _monotonic(self) -> Self:
        low, high = self.valid_range_degC or UNSTATED_RANGE
        if not -100 < low < high < 300:
            raise ValueError("valid_range_degC is the lower temperature, then the higher")
        if not self.model.monotonic:
            raise ValueError(
                f"the coefficients give no monotonic curve from {low:g} to {high:g} °C"
            )
        for soc, *shifts in self.soc_shift_K:
            if shifts[0] - shifts[-1] >= high - low:
                raise ValueError(f"soc_shift_K turns the curve back at state of charge {soc:g}")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not all(0 <= row[0] <= 1 for row in self.soc_shift_K + self.soc_std_K):
            raise ValueError("a row of soc_shift_K or soc_std_K starts with a fraction from 0 to 1")
        if not all(0 <= std <= 1000 for _, std in self.curve_std_K + self.soc_std_K):
            raise ValueError("curve_std_K and soc_std_K hold kelvin, from 0 to 1000")
        if (self.reference_frequency_Hz is None) == bool(self.reference_ohm):
            raise ValueError("give both reference_frequency_Hz and reference_ohm, or neither")
        return self
