"""Intervals that allow for rare errors: a gamma interval for each of two weighted counts.

Where a label can take only a few values, the variance rests on the labeled rows whose label surprised the model. With
a good surrogate or a rare outcome those errors are few, and there may be none in the sample although there are some in
the population. Wald's interval is then far too short.

Each labeled row moves the estimate by its influence e. The upward errors, e > 0, add up to a weighted count U, and the
downward ones to D. Each count gets the gamma interval of Fay and Feuer (1997), with the half event of Jeffreys' prior
for an error that could have occurred and did not. The truth is above the estimate if U is too small or D too large, so
those two distances are combined with the rest of the variance (MOVER: Zou and Donner, 2008):

    upper = estimate + √((U's upper limit − U)² + (D − D's lower limit)² + z² · rest)

and likewise for the lower limit. For a simple sample this is nearly Jeffreys' interval, and with many errors it is
Wald's. It has no thresholds, so it is continuous in the data.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from torchss.inference.variance.estimate import JointEstimate

_UNSEEN_ERRORS = 0.5  # Jeffreys' prior for a Poisson count
_TINY = 1e-9  # of a row's weight, so that all rows count alike where none could err


@dataclass(frozen=True)
class RareErrors:
    """The errors behind d linear functions of the parameters."""

    upward: "_Count"
    downward: "_Count"
    rest: np.ndarray  # (d,) the variance that does not come from the labels' errors

    @staticmethod
    def of(
        source: JointEstimate, gradient: np.ndarray, cluster: np.ndarray | None, are_risks: bool
    ) -> "RareErrors":
        """For the functions with this (d, D) Jacobian. The errors of one cluster count as one error."""
        components = source.components
        by_row = components.labeled_influence @ gradient.T  # (rows, d)
        possible = components.possible_influence @ gradient.T  # (labels, rows, d)
        observed = by_row
        if cluster is not None:
            observed = np.zeros((cluster.max() + 1, len(gradient)))
            np.add.at(observed, cluster, by_row)

        # The errors can covary with the predictions, so that their squares add up to more than the whole variance.
        variance = (gradient @ source.cov @ gradient.T).diagonal().clip(min=0)
        squares = np.square(observed).sum(axis=0)
        observed = observed * np.sqrt(_ratio(variance, squares).clip(max=1))
        upward = _Count.of(observed, by_row, possible)
        downward = _Count.of(-observed, -by_row, -possible)
        if (
            are_risks and components.label_is_outcome
        ):  # a risk says how many outcomes could err, not how many arms
            upward = upward.with_unrepresented(source, gradient)
            downward = downward.with_unrepresented(source, -gradient)
        return RareErrors(upward, downward, rest=(variance - squares).clip(min=0))

    def distances(self, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """(d,) from the estimates down to their lower limits, and (d,) up to their upper limits."""
        rest = np.square(z) * self.rest
        below = self.downward.above(z) ** 2 + self.upward.below(z) ** 2 + rest
        above = self.upward.above(z) ** 2 + self.downward.below(z) ** 2 + rest
        return np.sqrt(below), np.sqrt(above)


@dataclass(frozen=True)
class _Count:
    """The weighted count of the errors in one direction. Arrays are (d,)."""

    squares: np.ndarray  # Σ e², its variance
    cubes: np.ndarray  # Σ e³, its third cumulant
    unseen: np.ndarray  # the size that an unseen error would have
    room: np.ndarray  # how much larger the count would be if every row had erred

    @staticmethod
    def of(observed: np.ndarray, by_row: np.ndarray, possible: np.ndarray) -> "_Count":
        """Count the positive influence values.

        A row's error could have had the size s, its influence under the most surprising label. If unseen errors are
        spread evenly over the population, a row's part in their total is proportional to s, so their typical size is
        Σ s² / Σ s. In a stratified sample that is close to the weight of the stratum that was sampled least.
        If the errors that were seen came in clusters, the size is multiplied by their design effect.
        """
        errors = observed.clip(min=0)
        sizes = possible.max(axis=0).clip(min=0)
        row_errors = by_row.clip(min=0)
        squares = np.square(errors).sum(axis=0)
        typical = _ratio(np.square(sizes).sum(axis=0), sizes.sum(axis=0))
        prior = _UNSEEN_ERRORS * typical**2
        design_effect = _ratio(squares + prior, np.square(row_errors).sum(axis=0) + prior).clip(min=1)
        return _Count(
            squares=squares,
            cubes=(errors**3).sum(axis=0),
            unseen=typical * design_effect,
            room=(sizes - row_errors).sum(axis=0).clip(min=0),
        )

    def with_unrepresented(self, source: JointEstimate, gradient: np.ndarray) -> "_Count":
        """Allow for the rows that could err this way being rarer among the labels than in the whole cohort.

        If the code flags 7% of the cohort and one label in fifty, that label speaks for 7% and not for 2%, since the
        outcome model carries it to the others. The mass that is not represented is shared among the labeled rows that
        could err, and one more. This follows the calibration weights of a regression estimator (Särndal, Swensson and
        Wretman, 1989).
        """
        components = source.components
        predicted = source.theta - components.labeled_influence.sum(
            axis=0
        )  # (D,) each risk, by the models alone
        whole_step = np.ptp(components.possible_influence, axis=0)  # (rows, D) from one label to the other
        added_size = np.zeros_like(gradient)
        added_room = np.zeros_like(gradient)
        for direction, cohort_room in ((1, 1 - predicted), (-1, predicted)):
            sizes = (direction * components.possible_influence).max(axis=0).clip(min=0)
            labeled_room = sizes.sum(axis=0)
            unrepresented = (cohort_room - labeled_room).clip(min=0)
            could_err = sizes + _TINY * whole_step
            step = _ratio((could_err * whole_step).sum(axis=0), could_err.sum(axis=0))
            slopes = (direction * gradient).clip(min=0)
            added_size += slopes * unrepresented / (_ratio(labeled_room, step) + 1)
            added_room += slopes * unrepresented
        return replace(
            self, unseen=self.unseen + added_size.max(axis=1), room=self.room + added_room.sum(axis=1)
        )

    def above(self, z: np.ndarray | float) -> np.ndarray:
        """The distance to the count's upper limit, which allows for an unseen error."""
        shape, scale = self._gamma(self.unseen)
        distance = _UNSEEN_ERRORS * self.unseen + scale * (gammainccinv(shape, ndtr(-z)) - shape)
        # A Poisson count has no end, but a stratum of two rows can hold no more than two errors.
        normal = z * np.sqrt(self.squares)
        allowance = (distance - normal).clip(min=0)
        return normal - self.room * np.expm1(-_ratio(allowance, self.room))

    def below(self, z: np.ndarray | float) -> np.ndarray:
        """The distance to its lower limit. Only the errors that were seen can have been too many."""
        seen = _ratio(self.cubes, self.squares)
        shape, scale = self._gamma(seen)
        distance = scale * (shape - gammaincinv(shape, ndtr(-z))) - _UNSEEN_ERRORS * seen
        return distance.clip(min=0)

    def _gamma(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shape and scale of a gamma law with the count's variance and skewness, plus half an error of this size.

        Fay and Feuer match the mean and the variance. Matching the skewness in place of the mean keeps many small
        errors from hiding a few large ones. For k errors of one size, both give the shape k + ½.
        """
        squares = self.squares + _UNSEEN_ERRORS * size**2
        cubes = self.cubes + _UNSEEN_ERRORS * size**3
        scale = _ratio(cubes, squares)
        shape = _ratio(squares, scale**2)
        return np.where(shape > 0, shape, 1), scale


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
