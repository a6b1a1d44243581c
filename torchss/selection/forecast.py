"""The forecast of an interval's width once more of a cohort's rows are labeled.

The labels' part of the variance is Σ w² σ² / ρ² over the rows that end with a label. A small pilot usually misses the
few rows with extreme weights that make up much of that sum. So the pilot gives only the scale of σ² in each arm, and
the weights are those of the whole cohort.
"""

from dataclasses import dataclass

import numpy as np

from torchss.nuisance.clipping import MOST_CLIPPED_SHARE
from torchss.results.estimates import Estimates
from torchss.results.intervals import critical_value
from torchss.results.planning import VarianceLaw, share_left
from torchss.selection.importance import Worth


@dataclass(frozen=True)
class Cohort:
    """Every row of a study, with the labeled ones first."""

    worth: Worth
    so_far: np.ndarray  # (rows,) ρ₀
    survey_weight: np.ndarray  # (rows,)
    is_extrapolated: np.ndarray  # (rows, arms) whether the estimand divides by a propensity that was clipped


class Forecast:
    """The 95% widths that a draw from the cohort's unlabeled rows would give."""

    def __init__(self, estimates: Estimates, pilot: Worth, cohort: Cohort) -> None:
        """`pilot` is of the labeled rows, each in its own arm."""
        self._law = VarianceLaw.of(estimates.intervals, estimates.sizes, critical_value(0.95))
        self._is_unknown = estimates.derived.inverted
        self._pilot = pilot
        self._cohort = cohort
        self._n_labeled = estimates.sizes.n_labeled
        # (arms, d) what turns w² σ² / ρ² into variance
        predicted = cohort.so_far[: self._n_labeled] ** -2.0 @ pilot.variance
        observed = pilot.membership.T @ self._law.squares
        self._scale = observed / np.where(predicted > 0, predicted, np.inf)[:, None]

    def width(self, probability: np.ndarray) -> np.ndarray:
        """(d,) widths, if each row has this probability q in the draw. NaN for a quantile at a point mass."""
        law = self._law
        cohort = self._cohort
        n = self._n_labeled
        overall = cohort.so_far + (1 - cohort.so_far) * probability
        shrinkage = cohort.so_far[:n] / overall[:n]

        from_pilot = shrinkage**2 @ law.squares
        from_draw = (probability / overall**2)[n:] @ cohort.worth.variance[n:] @ self._scale
        # What repeats, learned groups, clusters or the pilot's own extrapolation add to the rows' squares.
        added = (law.per_label / n - law.squares.sum(axis=0)) * share_left(law.squares, shrinkage)
        from_labels = from_pilot + from_draw + added.clip(max=0)
        from_labels += np.maximum(added.clip(min=0), self._extrapolation(probability))

        # What an interval allows for thin information follows the largest weight that one label can have.
        weight = cohort.worth.weight.max(axis=1)
        largest_ratio = (weight / overall).max() / (weight / cohort.so_far).max()
        excess = law.excess / n**2 * largest_ratio**2
        width = law.width_from(from_labels, excess, n + round(probability[n:].sum()), law.pilot.n_rows)
        return np.where(self._is_unknown, np.nan, width)

    def _extrapolation(self, probability: np.ndarray) -> np.ndarray:
        """(d,) the variance's allowance for extrapolation, s² σ² / (k + 1), with the k labels that the draw would give.

        It falls only with the labels of an arm's rows in the region that the arm hardly reaches, and those are few.
        """
        cohort = self._cohort
        pilot = self._pilot
        n = self._n_labeled
        region = cohort.is_extrapolated
        n_seen = (pilot.membership * region[:n]).sum(axis=0)
        n_seen += probability[n:] @ (cohort.worth.membership * region)[n:]
        spread = (pilot.membership * pilot.spread).sum(axis=0) / pilot.membership.sum(axis=0).clip(min=1)
        allowance = (cohort.survey_weight @ region) ** 2 * spread / (n_seen + 1)

        has_label = np.r_[np.ones(n), probability[n:]]
        applies = has_label @ region > MOST_CLIPPED_SHARE * has_label.sum()
        return np.where(applies, allowance, 0) @ self._scale
