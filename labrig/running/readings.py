"""The live values of a run's status. One that is out of date is None, never a frozen number."""

import math
from collections.abc import Mapping
from typing import Any

from estimators.estimate import BAND, Estimate
from labrig.running.acquisition import Acquisition
from labrig.settings.rig import PLACES


def readings(
    acquisition: Acquisition, polled: float, identities: Mapping[str, str], offset: float
) -> dict[str, Any]:
    """`polled` is when the potentiostat last answered; `offset` is the run's time zero."""
    now, rig, guard = acquisition.now(), acquisition.rig_guard, acquisition.guard
    fresh = {kind: rig.fresh(kind, now) for kind in rig.last_heard}
    fresh["potentiostat"] = now - polled <= rig.stale_after

    def current(value: float, kind: str) -> float:
        return value if fresh.get(kind) else math.nan

    thermocouples, latest = acquisition.thermocouples, guard.estimate
    recent = latest if latest and now - latest.time <= 2 * rig.stale_after + 25 else None
    limit, hottest = acquisition.cell.settings.limits.temperature_max_degC, guard.hottest(now)
    return {
        "time_s": now - offset,
        "current_A": current(acquisition.electrical.current, "potentiostat"),
        "voltage_V": current(acquisition.electrical.voltage, "potentiostat"),
        "soc": acquisition.soc,
        **{f"{p}_degC": current(thermocouples.get(p, math.nan), "logger") for p in PLACES},
        "ambient_degC": rig.air(now),
        "setpoint_degC": current(acquisition.chamber.setpoint, "chamber"),
        "doubted": guard.doubts(),
        "estimate": recent and describe_estimate(recent, offset),
        "estimator_off": acquisition.estimator.off,
        "recalibrate": acquisition.recalibrate,
        "limit_degC": limit,
        "hottest_degC": hottest.value,
        "margin_K": limit - hottest.value,
        "margin_from": hottest.source,
        "instruments": {
            kind: {
                "identity": identity,
                "ok": fresh[kind] and kind not in acquisition.errors,
                "problem": acquisition.errors.get(kind, "" if fresh[kind] else "no recent data"),
            }
            for kind, identity in identities.items()
        },
    }


def describe_estimate(estimate: Estimate, offset: float = 0.0) -> dict[str, Any]:
    return {
        "time_s": estimate.time - offset,
        "core_degC": estimate.core,
        "surface_degC": estimate.surface,
        "mean_degC": estimate.mean,
        "band_K": BAND * estimate.core_std,
        "hottest_degC": estimate.hottest,
        "hottest_band_K": BAND * estimate.hottest_std,
        "top_degC": estimate.top,
        "bottom_degC": estimate.bottom,
        "contradiction_K": estimate.contradiction,
        "h_W_m2K": estimate.h,
        "settled": estimate.settled,
        "in_range": estimate.in_range,
    }
