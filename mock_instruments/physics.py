"""The cell, the dummy load and the chamber's air. Nothing here knows a wire protocol."""

import math
import random
from dataclasses import dataclass
from typing import Any

import numpy as np

from mock_instruments.cells import CellDesign
from mock_instruments.chemistry import Table, read_table
from mock_instruments.conduction import Cooling, Field

ROOM = 23.0
_ZERO_CELSIUS = 273.15
_TWICE_THERMAL_VOLTAGE = 0.0514
_HYSTERESIS_SPAN = 0.04
"""The share of capacity over which the voltage goes most of the way to the other branch."""
_SERIES_BY_SOC: Table = (
    (0.0, 1.1), (0.1, 1.07), (0.3, 1.03), (0.5, 1.0), (0.7, 0.981), (0.85, 0.972), (1.0, 0.976),
)  # fmt: skip
_ARC_BY_SOC: Table = (
    (0.0, 1.07), (0.1, 1.02), (0.25, 1.045), (0.4, 1.02), (0.5, 1.0), (0.6, 1.005), (0.7, 1.035),
    (0.8, 1.065), (0.9, 1.11), (1.0, 1.17),
)  # fmt: skip
"""Both move the impedance near 200 Hz as far as Kollmeyer's Panasonic 18650PF spectra move."""
_WILD_POINT = 0.5
"""The factor on a spoilt impedance point."""


def _arrhenius(term: tuple[float, float], temperature: Any) -> Any:
    return term[0] * math.e ** (term[1] * (1 / (temperature + _ZERO_CELSIUS) - 1 / 298.15))


@dataclass
class Meter:
    coulombs: float = 0.0
    joules: float = 0.0


class Cell:
    """Finite-volume conduction, stepped each second, and an equivalent circuit."""

    def __init__(self, design: CellDesign, soc: float, temperature: float) -> None:
        self.design, self.soc = design, soc
        self.field = Field(design.body, temperature, ends=design.has_ends)
        self.mean = temperature
        self.charged, self.discharged = Meter(), Meter()
        self.heat = 0.0
        """Joules so far."""
        self._conducted = 0.0
        self._polarisation = [0.0] * len(design.relaxations)
        self._branch = 0.0
        """From -1 after a long discharge to 1 after a long charge."""
        self._spoilt = False
        self._follow_temperature()

    @property
    def core(self) -> float:
        return self.field.core

    @property
    def surface(self) -> float:
        return self.field.surface

    def ocv(self) -> float:
        """Midway between the two branches, at the cell's temperature."""
        return read_table(self.design.chemistry.ocv, self.soc) + self._entropic * (self.mean - 25)

    def voltage(self, current: float) -> float:
        return self.ocv() + self._overpotential(current)

    def carry(self, current: float, seconds: float) -> None:
        before = self._overpotential(current) if current else 0.0
        for index, (resistance, tau) in enumerate(self.design.relaxations):
            target = current * resistance * self._relaxation_scale
            self._polarisation[index] += (self._polarisation[index] - target) * math.expm1(
                -seconds / tau
            )
        if not current:
            return
        charge = current * seconds
        moved = charge / (3600 * self.design.capacity_Ah)
        self._branch += (self._branch - math.copysign(1, current)) * math.expm1(
            -abs(moved) / _HYSTERESIS_SPAN
        )
        overpotential = (before + self._overpotential(current)) / 2
        self.heat += charge * (overpotential + (self.mean + _ZERO_CELSIUS) * self._entropic)
        meter = self.charged if current > 0 else self.discharged
        meter.coulombs += abs(charge)
        meter.joules += abs(charge) * (self.ocv() + overpotential)
        self.soc += moved

    def impedance(self, frequency: float) -> complex:
        """The volumes are in parallel, each at its own temperature."""
        design, jw, t = self.design, 2j * math.pi * frequency, self.field.volumes
        spectrum = design.spectrum
        arc = _arrhenius(spectrum.arc, t) * read_table(_ARC_BY_SOC, self.soc)
        arc = arc / (
            1 + jw**spectrum.exponent * _arrhenius(spectrum.time_constant, t) ** spectrum.exponent
        )
        local = _arrhenius(spectrum.series, t) * read_table(_SERIES_BY_SOC, self.soc) + arc
        z = 1 / np.sum(self.field.shares / local) + spectrum.leads + jw * spectrum.inductance
        factor, self._spoilt = _WILD_POINT if self._spoilt else 1.0, False
        return complex(z * design.resistance_scale * factor)

    def spoil_next_point(self) -> None:
        self._spoilt = True

    def conduct(self, air: float, h: float, extra_heat: float) -> None:
        """One second, with the heat that `carry` has collected since the last."""
        watts, self._conducted = self.heat - self._conducted + extra_heat, self.heat
        self.field.advance(air, Cooling(h, self.design.h_bottom, self.design.h_top), watts)
        self.mean = self.field.mean
        self._follow_temperature()

    def _overpotential(self, current: float) -> float:
        kinetic = _TWICE_THERMAL_VOLTAGE * math.asinh(current / self._exchange)
        hysteresis = self._branch * self._hysteresis
        return current * self._ohmic + kinetic + sum(self._polarisation) + hysteresis

    def _follow_temperature(self) -> None:
        design, scale = self.design, self.design.resistance_scale
        self._ohmic: float = _arrhenius(design.ohmic, self.mean) * scale
        self._exchange: float = _arrhenius(design.exchange_current, self.mean) / scale
        self._relaxation_scale = _arrhenius((scale, design.relaxation_activation), self.mean)
        self._entropic = read_table(design.chemistry.entropic, self.soc)
        self._hysteresis = read_table(design.chemistry.hysteresis, self.soc)


@dataclass
class DummyLoad:
    """A resistor in series with a resistor and capacitor in parallel."""

    series: float = 0.1
    parallel: float = 1.0
    capacitance: float = 1e-3

    def voltage(self, current: float) -> float:
        return current * (self.series + self.parallel)

    def carry(self, current: float, seconds: float) -> None:
        """The capacitor settles within a millisecond, so the load has no memory."""

    def impedance(self, frequency: float) -> complex:
        return self.series + 1 / (1 / self.parallel + 2j * math.pi * frequency * self.capacitance)


class Air:
    """The chamber's air: ramps at the VT4002's rates, ripples, and drifts to the room when off."""

    def __init__(self, temperature: float, ripple: float, rng: random.Random) -> None:
        self.setpoint = self.temperature = self._smooth = temperature
        self.running = False
        self._ripple, self._rng = ripple, rng
        self._let_in = 0.0
        """The share of room air. The walls keep their temperature, so it is soon gone again."""

    def advance(self, time: float, faulty: bool, door: bool = False) -> None:
        """One second."""
        ripple = 0.0
        if self.running and not faulty:
            self._smooth += min(max((self.setpoint - self._smooth) / 25, -3.5 / 60), 5 / 60)
            uneven = 0.8 * math.sin(time / 61)  # A compressor keeps no steady beat.
            ripple = 0.88 * math.sin(time / 7.2 + uneven) + 0.12 * math.sin(time / 47)
        else:
            self._smooth += (ROOM - self._smooth) / 2400
        self._let_in += (0.8 - self._let_in) / 8 if door else -self._let_in / 30
        mixed = self._smooth + (ROOM - self._smooth) * self._let_in
        self.temperature = mixed + self._ripple * ripple + self._rng.gauss(0, 0.005)
