"""How wide the band is: the filter's covariance, its rivals, and what no state can hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.contest import Contest
from estimators.impedance import ImpedanceModel
from estimators.joint_state import BOTTOM, CORE, HOTTEST, MEAN, SURFACE, TOP, JointState

_REFERENCE_STD = 0.1
"""K by which the thermocouple that all was fitted to may itself be off."""
_UNLEARNT = 2 / 3
"""The share of the calibration's doubt that stays in the band, whatever the filter has learnt.
What it puts down to the calibration could be slow internal heating."""
_BENDING = 0.0055
"""The share of the rise above the air that is doubted, for each kelvin outside the range."""
_SKIN_DOUBT = 0.4
"""The share of the drop from the mean to the skin that is doubted where faces cannot be told
apart. Insulating a face takes that whole drop away, which the linear covariance understates."""
_REMOUNTED_DOUBT = 0.1
"""The share of the rise that is doubted inside, once the cooling has changed by a factor of e. A
dynamic calibration holds the errors of one mounting's model, and the skin's reading doubles them:
the core lies as far above the mean as the skin lies below it."""
_LENGTHWISE_DOUBT = 0.05
"""The share of its rise by which a flat cell may differ along its length, where the model has no
ends to say how much heat its tabs carry."""
_WELL_INSIDE = 1.5
"""Standard deviations at which a widened band holds the error that a thermocouple implies."""


class Band(NamedTuple):
    """Standard deviations. All but the last are in the order of a state's outputs."""

    core: float
    surface: float
    top: float
    bottom: float
    mean: float
    hottest: float
    upward: float
    """Of the hottest point, without the rivals and thermocouples that say it is colder."""

    def widened(self, error: float, warmer: float) -> "Band":
        stds = [math.hypot(std, error / _WELL_INSIDE) for std in self]
        return Band(*stds)._replace(upward=math.hypot(self.upward, warmer / _WELL_INSIDE))


def unlearnt(
    state: JointState,
    outputs: Sequence[float],
    ambient: float,
    calibration: ImpedanceModel | None,
    curve_doubt: float,
) -> list[float]:
    """For each output, the variance that remains however long the filter runs."""
    cell, mean = state.layout.cell, outputs[MEAN]
    # The core lies half the core-to-surface difference above the mean, unseen by impedance.
    shared = (cell.residuals.gradient / 2) ** 2 + _REFERENCE_STD**2
    if cell.field.shape == "slab" and not cell.field.has_ends:
        shared += (_LENGTHWISE_DOUBT * (mean - ambient)) ** 2
    if calibration:
        # Where air and impedance agree against the fit's thermocouple, it may be that one's error.
        air, impedance = cell.thermocouples.ambient_offset, -calibration.bias
        if air * impedance > 0:
            shared += (min(abs(air), abs(impedance)) / _WELL_INSIDE) ** 2
        bent = _BENDING * calibration.outside(mean) * abs(mean - ambient)
        beyond = _UNLEARNT * calibration.extrapolation_doubt(mean) + bent
        shared += (_UNLEARNT * curve_doubt) ** 2 + beyond**2
    variances = [shared] * len(outputs)
    if calibration and state.layout.face_shares is not None:
        for skin in (SURFACE, TOP, BOTTOM):
            variances[skin] += (_SKIN_DOUBT * (mean - outputs[skin])) ** 2
    if calibration and state.layout.uses_skin and not calibration.equilibrium:
        remounted = min(float(np.abs(state.x[state.layout.cooling]).max()), 1.0)
        for inside in (CORE, HOTTEST):
            variances[inside] += (_REMOUNTED_DOUBT * remounted * (mean - ambient)) ** 2
    return variances


def band_of(variances: Sequence[float], added: Sequence[float]) -> Band:
    stds = [math.sqrt(first + second) for first, second in zip(variances, added, strict=True)]
    return Band._make([*stds, stds[HOTTEST]])


def contested_band(contest: Contest, added: Sequence[float]) -> Band:
    """The shown copy's band, widened towards each rival as far as that one is likely."""
    shown, *rivals = (hypothesis.state for hypothesis in contest.hypotheses)
    own = shown.variances()
    if not rivals:
        return band_of(own, added)
    variances, upward = np.array(own), own[HOTTEST] + added[HOTTEST]
    for rival, share in zip(rivals, contest.shares()[1:], strict=True):
        apart = np.subtract(rival.outputs, shown.outputs)
        extra = share * (apart**2 + np.maximum(np.subtract(rival.variances(), own), 0.0))
        variances += extra
        upward += extra[HOTTEST] if apart[HOTTEST] > 0 else 0.0
    return band_of(variances.tolist(), added)._replace(upward=math.sqrt(upward))
