"""The cell, the dummy load and the chamber's air. Nothing here knows a wire protocol."""

import math
import random
from bisect import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np

from mock_instruments.cells import CellDesign

SHELLS = 24
ROOM = 23.0
_TWICE_THERMAL_VOLTAGE = 0.0514


def _arrhenius(term: tuple[float, float], temperature: Any) -> Any:
    return term[0] * math.e ** (term[1] * (1 / (temperature + 273.15) - 1 / 298.15))


class Cell:
    """Finite-volume radial conduction, stepped each second, and an equivalent circuit."""

    def __init__(self, design: CellDesign, soc: float, temperature: float) -> None:
        self.design, self.soc = design, soc
        self.shells = np.full(SHELLS, temperature)
        self.core = self.surface = self.mean = temperature
        self._edges = np.linspace(0, design.radius, SHELLS + 1)
        self._share = np.diff(self._edges**2) / design.radius**2
        self._polarisation = [0.0] * len(design.relaxations)
        self._energy = 0.0
        self._h = math.nan
        self._follow_temperature()

    def ocv(self) -> float:
        table = self.design.ocv
        index = min(max(bisect(table, (self.soc, 0.0)), 1), len(table) - 1)
        (x0, y0), (x1, y1) = table[index - 1], table[index]
        return y0 + (y1 - y0) * (self.soc - x0) / (x1 - x0)

    def voltage(self, current: float) -> float:
        return self.ocv() + self._overpotential(current)

    def carry(self, current: float, seconds: float) -> None:
        before = self._overpotential(current)
        for index, (resistance, tau) in enumerate(self.design.relaxations):
            target = current * resistance * self._relaxation_scale
            self._polarisation[index] += (self._polarisation[index] - target) * math.expm1(
                -seconds / tau
            )
        self._energy += current * seconds * (before + self._overpotential(current)) / 2
        self.soc += current * seconds / (3600 * self.design.capacity_Ah)

    def impedance(self, frequency: float) -> complex:
        """The shells are in parallel, each at its own temperature."""
        spectrum, jw, t = self.design.spectrum, 2j * math.pi * frequency, self.shells
        arc = _arrhenius(spectrum.arc, t) * (1 + 0.25 * (self.soc - 0.5) ** 2)
        arc = arc / (1 + (jw * _arrhenius(spectrum.time_constant, t)) ** spectrum.exponent)
        local = _arrhenius(spectrum.series, t) * (1 - 0.02 * (self.soc - 0.5)) + arc
        z = 1 / np.sum(self._share / local) + jw * spectrum.inductance
        return complex(z * self.design.resistance_scale)

    def conduct(self, air: float, h: float, extra_heat: float) -> None:
        """One second, with the heat that `carry` has collected since the last."""
        if h != self._h:
            self._discretise(h)
        self.shells = (
            air + self._decay @ (self.shells - air) + self._gain * (self._energy + extra_heat)
        )
        self._energy = 0.0
        self.core = float(self.shells[0])
        self.surface = air + (float(self.shells[-1]) - air) * self._surface_share
        self.mean = float(self.shells @ self._share)
        self._follow_temperature()

    def _overpotential(self, current: float) -> float:
        kinetic = _TWICE_THERMAL_VOLTAGE * math.asinh(current / self._exchange)
        return current * self._ohmic + kinetic + sum(self._polarisation)

    def _follow_temperature(self) -> None:
        design, scale = self.design, self.design.resistance_scale
        self._ohmic: float = _arrhenius(design.ohmic, self.mean) * scale
        self._exchange: float = _arrhenius(design.exchange_current, self.mean) / scale
        self._relaxation_scale = _arrhenius((scale, design.relaxation_activation), self.mean)

    def _discretise(self, h: float) -> None:
        design = self.design
        width = design.radius / SHELLS
        area = 2 * self._edges * design.volume / design.radius**2
        between = design.conductivity * area[1:-1] / width
        self._surface_share = 1 / (1 + h * width / (2 * design.conductivity))
        outward = np.append(between, h * area[-1] * self._surface_share)
        conductance = (
            np.diag(outward + np.append(0, between)) - np.diag(between, 1) - np.diag(between, -1)
        )
        root = np.sqrt(design.density * design.specific_heat * design.volume * self._share)
        rates, modes = np.linalg.eigh(conductance / np.outer(root, root))
        self._decay = (modes * np.exp(-rates)) @ modes.T * np.outer(1 / root, root)
        steady = np.linalg.solve(conductance, self._share)
        self._gain = steady - self._decay @ steady
        self._h = h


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

    def __init__(self, temperature: float, rng: random.Random) -> None:
        self.setpoint = self.temperature = self._smooth = temperature
        self.running = False
        self._rng = rng

    def advance(self, time: float, faulty: bool) -> None:
        """One second."""
        ripple = 0.0
        if self.running and not faulty:
            self._smooth += min(max((self.setpoint - self._smooth) / 25, -3.5 / 60), 5 / 60)
            ripple = 0.12 * math.sin(time / 7.5) + 0.04 * math.sin(time / 47)
        else:
            self._smooth += (ROOM - self._smooth) / 2400
        self.temperature = self._smooth + ripple + self._rng.gauss(0, 0.005)
