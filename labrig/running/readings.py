"""The live values of a run's status. One that is out of date is None, never a frozen number."""

import math
from collections.abc import Mapping
from typing import Any

from estimators.estimate import BAND
from labrig.running.acquisition import Acquisition


def readings(
    acquisition: Acquisition, polled: float, identities: Mapping[str, str], limit: float
) -> dict[str, Any]:
    now, monitor = acquisition.now(), acquisition.monitor
    heard = {"potentiostat": polled, **monitor.heard}
    fresh = {kind: now - time <= monitor.stale_after for kind, time in heard.items()}

    def current(value: float, time: float) -> float:
        return value if now - time <= monitor.stale_after else math.nan

    temperature, chamber, latest = acquisition.temperature, acquisition.chamber, monitor.estimate
    estimate = None
    if latest and now - latest.time <= 2 * monitor.stale_after + 5:
        estimate = {
            "time_s": latest.time,
            "core_degC": latest.core,
            "surface_degC": latest.surface,
            "mean_degC": latest.mean,
            "band_K": BAND * latest.core_std,
            "h_W_m2K": latest.h,
            "settled": latest.settled,
            "in_range": latest.in_range,
        }
    return {
        "time_s": now,
        "current_A": current(acquisition.electrical.current, polled),
        "voltage_V": current(acquisition.electrical.voltage, polled),
        "soc": acquisition.soc,
        "core_degC": current(temperature.core, temperature.time),
        "surface_degC": current(temperature.surface, temperature.time),
        "ambient_degC": current(temperature.ambient, temperature.time),
        "setpoint_degC": current(chamber.setpoint, chamber.time),
        "estimate": estimate,
        "estimator_off": acquisition.estimator_off,
        "limit_degC": limit,
        "margin_K": limit - monitor.hottest(now),
        "instruments": {
            kind: {
                "identity": identity,
                "ok": fresh[kind] and kind not in acquisition.errors,
                "problem": acquisition.errors.get(kind, "" if fresh[kind] else "no recent data"),
            }
            for kind, identity in identities.items()
        },
    }
