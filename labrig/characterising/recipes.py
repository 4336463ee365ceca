"""The four protocols of a characterisation, as the text of ordinary protocol files."""

from dataclasses import dataclass
from typing import Any

import tomlkit

from labrig.characterising.conditions import Climate, Currents, gentle_c_rate
from labrig.settings.protocol import Experiment, parse_protocol, profile_key
from protocols.bench import CellRatings
from protocols.profile import Profile, synthetic_ev
from protocols.steps import DriveCycle

Step = dict[str, Any]

CAPACITY, SWEEP, HEATING, CHECK = "capacity", "sweep", "heating", "check"
PULSES_FILE = "pulses.csv"
FREQUENCIES = [5000, 450, 215, 100, 45, 20]
"""Hz. The first sees little but the leads, and tells when they have moved."""

_SLOW = 1 / 3
"""In C."""
_STAIRS, _STAIR = 8, 0.115
"""Rests on the way down, and the share of capacity between them."""
_SWEEPS = (
    (0.04, (0.6, -0.7)),
    (0.12, (0.85, -1.0)),
    (0.25, (1.0, -0.6)),
    (0.40, (0.7, -1.0)),
    (0.55, (0.5, 1.0, -0.5, -1.0)),
    (0.70, (1.0, -0.75)),
    (0.85, (0.8, -1.0)),
    (0.97, (0.6, -0.7)),
)
"""Each state of charge, with its temperatures as `Climate.between` takes them.

Each sweep goes up, down and back to the middle, so that a voltage that is still relaxing is not
taken for dU/dT.
"""
_MIDDLE = 0.55
_BLOCK = 20.0
_POINT_EVERY = 24


@dataclass(frozen=True)
class Recipes:
    cell: CellRatings
    climate: Climate
    amplitude: float
    """Amperes peak to peak."""

    def capacity(self) -> Experiment:
        rate, lowest = gentle_c_rate(self.cell, _SLOW), self.cell.voltage_min
        slow = {"c_rate": rate, "taper_c_rate": min(0.05, round(rate / 4, 4))}
        stair = {"c_rate": rate, "duration_s": round(3600 * _STAIR / rate)}
        stairs = [{"type": "discharge", **stair, "until_voltage_V": lowest}, _rest(1500)]
        return _experiment(
            CAPACITY,
            "Capacity and open-circuit voltage",
            _equilibrate(self.climate.mild),
            {"type": "charge", **slow},
            _rest(1800),
            {"type": "repeat", "count": _STAIRS, "step": stairs},
            {"type": "discharge", **slow, "until_voltage_V": lowest},
            _rest(1800),
        )

    def sweep(self) -> Experiment:
        steps: list[Step] = [_equilibrate(self.climate.mild)]
        for soc, shares in _SWEEPS:
            temperatures = [*map(self.climate.between, shares), self.climate.mild]
            steps += [
                self._set_soc(soc, _SLOW),
                {
                    "type": "calibration_sweep",
                    "temperatures_degC": temperatures,
                    "frequencies_Hz": FREQUENCIES,
                    "repeats": 3,
                    "amplitude_App": self.amplitude,
                },
            ]
        return _experiment(SWEEP, "Impedance and dU/dT against temperature", *steps)

    def heating(self, currents: Currents) -> Experiment:
        """A discharge gives the most heat; pulses give it at one state of charge."""
        pulses = {"profile": PULSES_FILE, "on_limit": "hold", "amplitude_App": self.amplitude}
        return _experiment(
            HEATING,
            "Heating and cooling",
            _equilibrate(self.climate.heating),
            self._watched_rest(300),
            self._discharge(currents.steady, _MIDDLE),
            self._watched_rest(2400),
            {"type": "drive_cycle", **pulses, "duration_s": 2400},
            self._watched_rest(900),
            {"type": "drive_cycle", **pulses, "duration_s": 600},
            self._watched_rest(2400),
            profile=pulse_profile(currents),
        )

    def check(self, currents: Currents) -> Experiment:
        """Other loads, at other states of charge, in other air."""
        cycle = {
            "type": "drive_cycle",
            "profile": "synthetic-ev",
            "current_range_A": [-currents.pulse_out, currents.pulse_in],
            "until_soc": 0.6,
            "on_limit": "hold",
            "amplitude_App": self.amplitude,
        }
        charge = {"c_rate": gentle_c_rate(self.cell, 1.0), "until_soc": 0.9, "taper_c_rate": 0.02}
        return _experiment(
            CHECK,
            "Check on a run that is not fitted",
            _equilibrate(self.climate.check),
            {"type": "charge", **charge, **self._points()},
            cycle,
            self._discharge(currents.steady, 0.2),
            self._watched_rest(1200),
            self._set_soc(0.5, 0.5),
            profile=synthetic_ev().scaled_into(-currents.pulse_out, currents.pulse_in),
        )

    def _points(self) -> Step:
        return {"eis_every_s": _POINT_EVERY, "amplitude_App": self.amplitude}

    def _watched_rest(self, seconds: int) -> Step:
        return _rest(seconds) | self._points()

    def _set_soc(self, soc: float, c_rate: float) -> Step:
        rate = gentle_c_rate(self.cell, c_rate)
        taper = min(0.05, round(rate / 4, 4))
        return {"type": "set_soc", "soc": soc, "c_rate": rate, "taper_c_rate": taper}

    def _discharge(self, current: float, soc: float) -> Step:
        ends = {"until_soc": soc, "until_voltage_V": self.cell.voltage_min}
        return {"type": "discharge", "current_A": current, **ends, **self._points()}


def pulse_profile(currents: Currents) -> Profile:
    """One pulse out and one in to each block, with no net charge."""
    out = _BLOCK * currents.pulse_in / (currents.pulse_in + currents.pulse_out)
    halfway = (out + _BLOCK) / 2
    return Profile.from_rows(
        [0.0, out, halfway], [-currents.pulse_out, currents.pulse_in, currents.pulse_in]
    )


def _equilibrate(temperature: float) -> Step:
    return {"type": "equilibrate", "temperature_degC": temperature}


def _rest(seconds: int) -> Step:
    return {"type": "rest", "duration_s": seconds}


def _experiment(stem: str, name: str, *steps: Step, profile: Profile | None = None) -> Experiment:
    text = tomlkit.dumps({"format_version": 1, "name": name, "step": list(steps)})
    protocol = parse_protocol(text, source := f"{stem}.toml")
    cycles = [step for step in protocol.unrolled() if isinstance(step, DriveCycle)]
    profiles = {profile_key(step): profile for step in cycles if profile}
    return Experiment(source, text, protocol, profiles)
