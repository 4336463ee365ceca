"""The Rauch-Tung-Striebel pass, which improves each estimate by the measurements after it."""

from typing import NamedTuple

import numpy as np

from estimators.field import Array
from estimators.joint_state import JointState


class Smoothed(NamedTuple):
    """A row for each second of one stretch."""

    outputs: Array
    variances: Array
    x: Array
    """At the stretch's end."""


def smooth(state: JointState) -> list[Smoothed]:
    """Of a traced state whose last stretch has ended. The oldest comes first.

    The pass visits the ends of the stretches, and its corrections are interpolated between them.
    """
    x, covariance, stretch = state.x, state.covariance, state.trace
    tiny, found = 1e-12 * np.eye(len(x)), []
    while stretch:
        carried = stretch.transition @ stretch.start_covariance
        gain = np.linalg.solve(stretch.end_covariance + tiny, carried).T
        at_end = x - stretch.end
        at_start = gain @ at_end
        earlier = stretch.start_covariance + gain @ (covariance - stretch.end_covariance) @ gain.T

        readout, seconds = stretch.readout, len(stretch.outputs)
        share = np.arange(1, seconds + 1)[:, None] / max(seconds, 1)
        change = ((1 - share) * at_start + share * at_end) @ readout.T
        first, last = ((readout @ p * readout).sum(axis=1) for p in (earlier, covariance))
        variances = np.maximum((1 - share) * first + share * last, 0.0)
        found.append(Smoothed(np.reshape(stretch.outputs, change.shape) + change, variances, x))
        x, covariance, stretch = stretch.start + at_start, earlier, stretch.before
    return found[::-1]
