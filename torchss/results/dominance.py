"""Dominant rows: single labeled rows that carry most of an estimate's variance.

The check reads the estimate's own influence values, so it holds for any estimand, and whether the cause is a row's
outcome, its prediction, or its weight for treatment, labeling or censoring.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from torchss.errors import Finding, warning
from torchss.results.delta import Derived

_LARGEST_SHARE = 0.5  # of the variance: one row then outweighs all the others
_LARGEST_ERROR = 5.0  # times the typical size of a bounded error, which ordinary weights seldom reach


def check_dominance(
    derived: Derived, names: Sequence[str], positions: np.ndarray, clustered: bool
) -> Iterator[Finding]:
    """Warn of the components that one row dominates. `positions` are the labeled rows' in the user's table."""
    components = derived.source.components
    influence = components.labeled_influence if clustered else components.influence
    squares = np.square(influence @ derived.gradient.T)  # (rows, d)
    variance = np.maximum(derived.error**2, squares.sum(axis=0))
    rows = squares.argmax(axis=0)
    largest = squares.max(axis=0)
    dominates = (largest > _LARGEST_SHARE * variance) & ~derived.inverted
    if components.errors_are_bounded:
        # The only event of a study carries all its variance, and the interval is built for that.
        dominates &= np.sqrt(largest) > _LARGEST_ERROR * _typical_error(derived)
    for component in np.flatnonzero(dominates).tolist():
        yield warning(
            "dominant_influence",
            name=names[component],
            row=int(positions[rows[component]]) + 1,
            share=float(largest[component] / variance[component]),
        )


def _typical_error(derived: Derived) -> np.ndarray:
    """(d,) the median of how far another label would move the estimate, with each row weighted by that distance."""
    steps = np.ptp(derived.source.components.possible_influence @ derived.gradient.T, axis=0)  # (rows, d)
    steps = np.sort(steps, axis=0)
    is_past_half = steps.cumsum(axis=0) >= steps.sum(axis=0) / 2
    return np.where(is_past_half, steps, np.inf).min(axis=0)
