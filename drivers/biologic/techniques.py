"""Turns a chain of segments into the library's techniques and their parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

from drivers.biologic.library import Parameter
from drivers.interfaces import CurrentSteps, HoldVoltage, MeasureImpedance, OpenCircuit, Segment

TIMEBASE = 50e-6
"""The same for every technique, so rows never depend on the instrument's report of it."""

STEPS_PER_TECHNIQUE = 20
LEAD, TAIL = 0.01, 0.05
"""Open circuit around each chain. The lead's row closes the pause since the chain before;
the tail's rows prove that no limit ended the chain."""

_E_BELOW, _E_ABOVE, _I_BELOW, _I_ABOVE = 1, 5, 97, 101
_STOP_EXPERIMENT = 2
_NEVER = 1000.0
"""For recording on a change of voltage or current, which can flood the buffer."""


@dataclass(frozen=True)
class Technique:
    stem: str
    parameters: list[Parameter]
    powered: float = 0.0
    """Seconds of direct current."""


def translate(chain: Sequence[Segment], record: float, amplitude_per_pp: float) -> list[Technique]:
    lead = [] if isinstance(chain[0], OpenCircuit) else [OpenCircuit(LEAD)]
    techniques = []
    for segment in [*lead, *chain, OpenCircuit(TAIL)]:
        match segment:
            case OpenCircuit(duration):
                interval = min(duration, 1.0)
                values = _floats(Rest_time_T=duration, Record_every_dT=interval)
                techniques.append(Technique("ocv", values + _floats(Record_every_dE=_NEVER)))
            case CurrentSteps(steps, low, high):
                for first in range(0, len(steps), STEPS_PER_TECHNIQUE):
                    part = steps[first : first + STEPS_PER_TECHNIQUE]
                    tests = ((_E_BELOW, low), (_E_ABOVE, high))
                    techniques.append(_limited("cplimit", part, tests, record))
            case HoldVoltage(voltage, duration, low, high):
                tests = ((_I_BELOW, low), (_I_ABOVE, high))
                techniques.append(_limited("calimit", [(voltage, duration)], tests, record))
            case MeasureImpedance(frequency, amplitude_pp):
                techniques.append(_geis(frequency, amplitude_pp * amplitude_per_pp))
    return techniques


def _floats(index: int = 0, **values: float) -> list[Parameter]:
    return [(label, float(value), index) for label, value in values.items()]


def _limited(
    stem: str,
    steps: Sequence[tuple[float, float]],
    tests: Sequence[tuple[int, float]],
    record: float,
) -> Technique:
    level, change = ("Current_step", "dE") if stem == "cplimit" else ("Voltage_step", "dI")
    values: list[Parameter] = [
        ("Step_number", len(steps) - 1, 0),
        ("N_Cycles", 0, 0),
        ("Record_every_dT", float(record), 0),
        (f"Record_every_{change}", _NEVER, 0),
    ]
    for index, (value, duration) in enumerate(steps):
        values += [(level, float(value), index), ("Duration_step", float(duration), index)]
        values += [("vs_initial", False, index), ("Exit_Cond", _STOP_EXPERIMENT, index)]
        for number, (config, limit) in enumerate([*tests, (0, 0.0)], start=1):
            values.append((f"Test{number}_Config", config, index))
            values.append((f"Test{number}_Value", float(limit), index))
    return Technique(stem, values, sum(duration for _, duration in steps))


def _geis(frequency: float, amplitude: float) -> Technique:
    values = _floats(
        Initial_Current_step=0,
        Duration_step=0,
        Record_every_dT=1,
        Record_every_dE=_NEVER,
        Initial_frequency=frequency,
        Final_frequency=frequency,
        Amplitude_Current=amplitude,
        Wait_for_steady=1,
    )
    values += [("vs_initial", False, 0), ("sweep", True, 0), ("Correction", False, 0)]
    return Technique("geis", [*values, ("Frequency_number", 1, 0), ("Average_N_times", 2, 0)])
