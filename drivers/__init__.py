"""Instrument drivers. A third-party driver needs only what this module exports."""

from drivers.clock import Clock
from drivers.interfaces import (
    Chamber,
    ChamberSample,
    CurrentSteps,
    ElectricalSample,
    HoldVoltage,
    ImpedanceSample,
    InstrumentError,
    Logger,
    MeasureImpedance,
    OpenCircuit,
    Potentiostat,
    Progress,
    Segment,
    TemperatureSample,
)
from drivers.settings import Settings

__all__ = [
    "Chamber",
    "ChamberSample",
    "Clock",
    "CurrentSteps",
    "ElectricalSample",
    "HoldVoltage",
    "ImpedanceSample",
    "InstrumentError",
    "Logger",
    "MeasureImpedance",
    "OpenCircuit",
    "Potentiostat",
    "Progress",
    "Segment",
    "Settings",
    "TemperatureSample",
]
