"""The backward pass, which improves each estimate by the measurements after it.

It has Bryson and Frazier's form, which inverts no covariance. That of Rauch, Tung and Striebel
diverges here: the field's fast modes have next to no variance of their own, and the forward pass
does not always take the optimal gain.
"""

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
    evidence, information, found = np.zeros_like(x), np.zeros_like(covariance), []
    while stretch:
        carried, filtered = stretch.carried, stretch.start_covariance
        evidence = stretch.evidence + carried.T @ evidence
        information = stretch.information + carried.T @ information @ carried
        at_start, at_end = filtered @ evidence, x - stretch.end
        earlier = filtered - filtered @ information @ filtered

        readout, seconds = stretch.readout, len(stretch.outputs)
        share = np.arange(1, seconds + 1)[:, None] / max(seconds, 1)
        change = ((1 - share) * at_start + share * at_end) @ readout.T
        first, last = ((readout @ p * readout).sum(axis=1) for p in (earlier, covariance))
        variances = np.maximum((1 - share) * first + share * last, 0.0)
        found.append(Smoothed(np.reshape(stretch.outputs, change.shape) + change, variances, x))
        x, covariance, stretch = stretch.start + at_start, earlier, stretch.before
    return found[::-1]
