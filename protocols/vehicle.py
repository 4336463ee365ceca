"""From a speed trace to a cell's current: road load, then a charge-sustaining hybrid split."""

import numpy as np

from protocols.profile import Array, Profile, charge_sustaining, check_range

MASS = 1400.0
ROTATING_MASS = 1.04
ROLLING_RESISTANCE = 0.010
DRAG_AREA = 0.65
AIR_DENSITY = 1.2
DRIVE_EFFICIENCY = 0.85
RECOVERED_BRAKING = 0.65
ENGINE_LAG = 15.0
"""Seconds over which the engine follows demand. The battery supplies the difference."""
RECHARGE_TIME = 60.0
"""Seconds over which the engine makes good the energy that the battery has gained or lost."""
LARGEST_SWING = 0.2
"""Of the cell's capacity."""


def road_power(speed: Array) -> Array:
    """Watts at the drive for each second between speeds in m/s, on a level road."""
    mean = (speed[1:] + speed[:-1]) / 2
    force = MASS * (ROTATING_MASS * np.diff(speed) + 9.81 * ROLLING_RESISTANCE)
    wheels = (force + AIR_DENSITY * DRAG_AREA * mean**2 / 2) * mean
    return np.where(wheels > 0, wheels / DRIVE_EFFICIENCY, wheels * RECOVERED_BRAKING)


def battery_power(demand: Array) -> Array:
    """Positive charges. The engine never absorbs power."""
    smoothed = stored = 0.0
    battery = []
    for power in demand.tolist():
        smoothed += (power - smoothed) / ENGINE_LAG
        battery.append(max(smoothed - stored / RECHARGE_TIME, 0.0) - power)
        stored += battery[-1]
    return np.array(battery)


def from_speed(
    time: Array, speed: Array, capacity_Ah: float, lowest: float, highest: float
) -> Profile:
    """One value a second. The strongest 0.5 % of seconds on either side clip at the range."""
    check_range(lowest, highest)
    seconds = np.arange(time[0], time[-1] + 1.5)
    power = battery_power(road_power(np.interp(seconds, time, speed)))
    low, high = np.percentile(power, [0.5, 99.5])
    fill = max(low / lowest, high / highest)
    if len(power) < 2 or not fill > 0:
        raise ValueError("the vehicle never moves")
    profile = Profile.from_rows(seconds[:-1], charge_sustaining(power / fill, lowest, highest))
    excess = np.ptp(profile.charge()) / (LARGEST_SWING * 3600 * capacity_Ah)
    return Profile(profile.edges, (profile.current / max(excess, 1.0)).round(4))
