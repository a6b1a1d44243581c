"""Hazards: the Kaplan-Meier estimate, or a ridge Cox model where a score test asks for one.

The probability of lasting past t is exp(−r(x) Λ(t)), where r = exp(xᵀβ) is the relative risk (Cox, 1972). Ties enter
β by Efron's (1977) approximation. Λ is Kalbfleisch and Prentice's (1973) estimate, which for β = 0 is Kaplan-Meier's.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

MOST_LOG_RISK = 8.0  # keeps a row far outside the training rows from overflowing
_TEST_LEVEL = 0.05  # a needless Cox model costs some width, and a missing one costs coverage
_FEWEST_ENDINGS = 5  # with fewer, there is nothing to regress
_MOST_COLUMNS = 40  # of a wider block, only those that stand out on their own are tested together
_CERTAIN = 1e6  # the rise of Λ at a time that no row outlasts
_NEWTON_STEPS = 30  # far more than these concave problems need
_SETTLED = 2e-3  # of a log risk: a Newton step this short leaves an error of about its square
_LONGEST_STEP = 1.0  # of a coefficient, so that Newton's method does not overshoot
_COLLINEAR = 1e-8  # of the largest eigenvalue


@dataclass(frozen=True)
class Hazard:
    """A proportional hazards model."""

    times: np.ndarray  # (J,) in order
    cumulative: np.ndarray  # (J + 1,) Λ before the first time, and then at each
    coefficients: np.ndarray  # (p,) all zero for Kaplan-Meier

    @staticmethod
    def zero(n_columns: int) -> "Hazard":
        """The hazard of an ending that never happens."""
        return Hazard(np.zeros(0), np.zeros(1), np.zeros(n_columns))

    def through(self, times: np.ndarray) -> np.ndarray:
        """Λ(t)."""
        return self.cumulative[np.searchsorted(self.times, times, side="right")]

    def before(self, times: np.ndarray) -> np.ndarray:
        """Λ just before t."""
        return self.cumulative[np.searchsorted(self.times, times, side="left")]

    def risk(self, x: np.ndarray) -> np.ndarray:
        """(rows,) r(x)."""
        return _risk(x, self.coefficients)


class RiskSets:
    """Weighted rows that are each at risk up to and at their time, when some of them end."""

    def __init__(self, time: np.ndarray, ends: np.ndarray, weight: np.ndarray, x: np.ndarray) -> None:
        order = np.argsort(time, kind="stable")
        time = time[order]
        self._x = x.T.take(order, axis=1)  # (p, rows), since sums along the last axis are fastest
        self._ends = ends[order]
        self._ending = np.flatnonzero(self._ends)
        # The weights add up to Kish's effective size, so that the information is not overstated.
        self._weight = weight[order] * weight.sum() / (weight @ weight or 1)
        self._times, self._first_tied, self._tie, n_tied = np.unique(
            time[self._ending], return_index=True, return_inverse=True, return_counts=True
        )
        self._first_at_risk = np.searchsorted(time, self._times)
        self._n_times_at_risk = np.bincount(self._first_at_risk, minlength=len(time)).cumsum()
        # Efron: the rows that end at one time leave the risk set in equal steps.
        self._share_gone = (np.arange(len(self._tie)) - self._first_tied[self._tie]) / n_tied[self._tie]
        self._tied_weight = (self._by_time(self._weight[self._ending]) / n_tied)[self._tie]

    def tested(self, blocks: Sequence[np.ndarray]) -> Hazard:
        """The model on those blocks of standardized columns for which the score test rejects β = 0.

        A block's ridge penalty is an empirical Bayes one. If its coefficients have variance τ², the statistic
        exceeds its degrees of freedom by about τ² times the trace of the information.
        """
        penalty = np.full(len(self._x), np.inf)
        if len(self._tie) < _FEWEST_ENDINGS or not blocks:
            return self.ridge(penalty)
        score, information = self._derivatives(self._x, np.zeros(len(penalty)))
        for block in blocks:
            columns = _screened(block, score, information.diagonal())
            values, vectors = np.linalg.eigh(information[np.ix_(columns, columns)])
            varies = values > _COLLINEAR * values.max(initial=1)
            statistic = np.sum((score[columns] @ vectors[:, varies]) ** 2 / values[varies])
            if varies.any() and chdtrc(varies.sum(), statistic) < _TEST_LEVEL:
                penalty[columns] = values.sum() / (statistic - varies.sum())
        return self.ridge(penalty)

    def ridge(self, penalty: np.ndarray) -> Hazard:
        """Maximize the log partial likelihood minus Σ penalty · β² / 2. An infinite penalty leaves a column out."""
        coefficients = np.zeros(len(penalty))
        used = np.isfinite(penalty)
        if used.any() and len(self._tie) >= _FEWEST_ENDINGS:
            coefficients[used] = self._newton(self._x[used], penalty[used])
        rises = self._baseline_rises(_risk(self._x.T, coefficients))
        return Hazard(self._times, np.r_[0, rises.cumsum()], coefficients)

    def supported_risk(self, hazard: Hazard, x: np.ndarray) -> np.ndarray:
        """(rows,) r(x) for new rows, limited at each time to the highest among the rows that were then at risk.

        Rows with a high risk leave early, so the late rises of Λ come from rows with a low one. Multiplying those by
        a high risk is an extrapolation, and 1 / exp(−r Λ) magnifies its error twice over. One risk must serve for all
        times, so the limited ones are averaged: Σ min(r, highest) ΔΛ / Σ ΔΛ. This rule is our own.
        """
        risk = hazard.risk(x)
        rises = np.diff(hazard.cumulative)
        is_finite = rises < _CERTAIN / 2
        if not (hazard.coefficients.any() and is_finite.any()):
            return risk
        from_each_row_on = np.maximum.accumulate(hazard.risk(self._x.T)[::-1])[::-1]
        # From the last time back to the first, so that the limits are in rising order.
        highest = from_each_row_on[self._first_at_risk][is_finite][::-1]
        shares = rises[is_finite][::-1] / rises[is_finite].sum()
        n_exceeded = np.searchsorted(highest, risk)
        limited_share = np.r_[0, shares.cumsum()][n_exceeded]
        limited_part = np.r_[0, (shares * highest).cumsum()][n_exceeded]
        return limited_part + (1 - limited_share) * risk

    def _newton(self, x: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        coefficients = np.zeros(len(penalty))
        for _ in range(_NEWTON_STEPS):
            score, information = self._derivatives(x, coefficients)
            step = np.linalg.solve(information + np.diag(penalty), score - penalty * coefficients)
            length = np.abs(step).max()
            coefficients += step / max(length / _LONGEST_STEP, 1)
            if length < _SETTLED:
                break
        return coefficients

    def _derivatives(self, x: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (p,) score and the (p, p) information of the partial likelihood, for (p, rows) columns."""
        risk = self._weight * _risk(x.T, coefficients)
        moments = np.vstack([risk, risk * x])  # (1 + p, rows)
        at_risk = self._at_risk(moments)
        if len(self._times) < len(self._tie):
            tied = self._by_time(moments.take(self._ending, axis=1)).take(self._tie, axis=1)
            at_risk = at_risk.take(self._tie, axis=1) - self._share_gone * tied
        means = at_risk[1:] / at_risk[0]

        rises = self._tied_weight / at_risk[0]
        cumulative_hazard = np.r_[0, self._by_time(rises).cumsum()][self._n_times_at_risk]
        cumulative_hazard[self._ending] -= self._by_time(rises * self._share_gone)[self._tie]
        expected = risk * cumulative_hazard
        score = x @ (self._weight * self._ends - expected)
        return score, (x * expected) @ x.T - (means * self._tied_weight) @ means.T

    def _baseline_rises(self, risk: np.ndarray) -> np.ndarray:
        """(J,) the a at which Σ w r / (exp(a r) − 1) over the rows that end is Σ w r over those that go on."""
        weighted = self._weight * risk
        at_risk = self._at_risk(weighted)
        ending = self._by_time(weighted[self._ending])
        all_end = ending >= at_risk * (1 - 1e-12)
        going_on = np.where(all_end, at_risk, at_risk - ending)
        # This start is exact where the rows that end together have the same risk.
        rises = np.log1p(ending / going_on) * self._by_time(self._weight[self._ending]) / ending
        risk = risk[self._ending]
        weighted = weighted[self._ending]
        for _ in range(_NEWTON_STEPS):
            odds = 1 / np.expm1((rises[self._tie] * risk).clip(max=100))
            total = self._by_time(weighted * odds)
            slope = self._by_time(weighted * risk * odds * (1 + odds))
            step = (np.log(total / going_on) * total / (slope * rises)).clip(-1, 1)  # of log a
            rises = rises * np.exp(step)
            if (np.abs(step) < _SETTLED).all():
                break
        return np.where(all_end, _CERTAIN, rises)

    def _at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each time, the sum of the rows' values over its risk set."""
        return values[..., ::-1].cumsum(axis=-1).take(-1 - self._first_at_risk, axis=-1)

    def _by_time(self, values: np.ndarray) -> np.ndarray:
        """For each time, the sum of the values of the rows that end then."""
        if len(self._times) == len(self._tie):  # no ties
            return values
        return np.add.reduceat(values, self._first_tied, axis=-1)


def _risk(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.exp((x @ coefficients).clip(-MOST_LOG_RISK, MOST_LOG_RISK))


def _screened(block: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The block's columns, or if they are many, those whose own test one column in the block passes by chance."""
    if len(block) <= _MOST_COLUMNS:
        return block
    statistics = score[block] ** 2 / information[block].clip(min=_COLLINEAR)
    largest = np.argsort(-statistics)[:_MOST_COLUMNS]
    return block[largest[chdtrc(1, statistics[largest]) < 1 / len(block)]]
