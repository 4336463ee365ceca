"""What a thermocouple or an impedance point would read, given the thermal model's state."""

from estimators.impedance import ImpedanceModel
from estimators.thermal import ThermalModel

Linearised = tuple[float, float, float, float]
"""A predicted measurement, then its derivatives by mean, gradient and h."""


def surface_measurement(
    model: ThermalModel, mean: float, gradient: float, h: float, ambient: float
) -> Linearised:
    c, dc = model.readout(h)
    excess = mean - ambient
    return (
        ambient + c.surface_excess * excess + c.surface_gradient * gradient,
        c.surface_excess,
        c.surface_gradient,
        dc.surface_excess * excess + dc.surface_gradient * gradient,
    )


def field_spread(
    model: ThermalModel, mean: float, gradient: float, h: float, ambient: float
) -> Linearised:
    """The variance of temperature over the volume."""
    surface, by_mean, by_gradient, by_h = surface_measurement(model, mean, gradient, h, ambient)
    spread, by_drop, direct = model.spread(mean - surface, gradient)
    return spread, by_drop * (1 - by_mean), direct - by_drop * by_gradient, -by_drop * by_h


def impedance_measurement(
    calibration: ImpedanceModel, mean: float, spread: Linearised
) -> Linearised:
    value, by_mean, by_spread = calibration.predict(mean, spread[0])
    return value, by_mean + by_spread * spread[1], by_spread * spread[2], by_spread * spread[3]
