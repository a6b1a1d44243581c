"""Clipping: the least propensity that an inverse probability weight divides by."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from torchss.errors import Finding, note

MOST_CLIPPED_SHARE = 0.01  # of the labeled rows; past it, overlap counts as poor
_RARE_ARM_RATIO = 10  # an arm that is rare everywhere is no failure of overlap: its bound follows its share
_LOWEST_FLOOR = 1e-12  # keeps 1 / π finite when clipping is switched off
_MOST_RAISE = 4  # times the bound, so that a user who lowers `clip` lowers this one too
_MOST_OF_SHARE = 0.2  # of an arm's share of the rows; a higher bound would clip its ordinary rows


def clipping_bounds(shares: np.ndarray, clip: float) -> np.ndarray:
    """(arms,) `clip`, or less for an arm whose share of the population makes it rare everywhere."""
    return np.minimum(clip, shares / _RARE_ARM_RATIO).clip(min=_LOWEST_FLOOR)


def raised_bounds(floor: np.ndarray, shares: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """(arms,) the bounds, raised toward 5 / (√n log n) for each arm whose overlap is poor on the n labeled rows.

    Beside a region that an arm never reaches, a flexible model cannot tell a propensity of 0.01 from one of 0.04, and
    a single row with a weight of 100 would decide the estimate. The formula is that of Gruber, Phillips, Lee and van
    der Laan (2022, American Journal of Epidemiology). It falls fast enough for its bias to vanish.
    """
    n_rows = len(propensity)
    has_poor_overlap = (propensity < floor).mean(axis=0) > MOST_CLIPPED_SHARE
    most = np.minimum(_MOST_RAISE * floor, _MOST_OF_SHARE * shares)
    raised = np.minimum(5 / (math.sqrt(n_rows) * math.log(n_rows)), most)
    return np.where(has_poor_overlap, np.maximum(raised, floor), floor)


def raised_bound_notes(
    floor: np.ndarray, raised: np.ndarray, propensity: np.ndarray, arms: Sequence[Hashable]
) -> list[Finding]:
    """A note for each arm whose bound was raised."""
    n_below = (propensity < raised).sum(axis=0)
    return [
        note("clip_raised", arm=arms[arm], floor=float(raised[arm]), clipped=int(n_below[arm]))
        for arm in np.flatnonzero(raised > floor).tolist()
    ]
