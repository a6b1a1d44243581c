"""The public `Result`: the estimates of one estimand, and the questions that can be asked of them.

The numbers are those of `results.estimates.Estimates`, and the text and plots come from `display`.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchss.api.curves import Curves
from torchss.api.sensitivity import Scores, Sensitivity
from torchss.data.arms import match_value
from torchss.display import text
from torchss.display.sentences import warning_sentences
from torchss.errors import InputError, emit, require_integer, warning
from torchss.results.estimates import Estimates
from torchss.results.intervals import critical_value
from torchss.results.planning import MOST_LABELS, VarianceLaw
from torchss.results.sensitivity import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Origin:
    """The fit and the request that a result came from."""

    fingerprint: str
    description: tuple[str, ...]
    request: str
    scores: Scores
    paper_variance: bool = False
    labeling: np.ndarray | None = field(
        default=None, compare=False
    )  # (labeled rows,) their probabilities of a label
    curves: Curves | None = field(
        default=None, compare=False
    )  # if the result is points of a censored time's curves


@dataclass(frozen=True)
class Arms(Mapping[Hashable, "Result"]):
    """The result of each arm. Keys match as treatment values do, so that "No " finds "No"."""

    _results: dict[Hashable, "Result"] = field(default_factory=dict)

    def __getitem__(self, level: Hashable) -> "Result":
        levels = list(self._results)
        index = match_value(levels, level)
        if index is None:
            raise KeyError(f"{level!r} is not among the arms {levels}.")
        return self._results[levels[index]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An effect, treated minus control, or the parameter itself when there is no treatment.

    Attributes:
        names: A name for each of the d components.
        arms: The result for each potential outcome, keyed by the treatment value.
        labeled_only: The pseudo-supervised comparison: the same nuisance models, averaged over the labeled
            rows alone. None when there are no unlabeled rows.

    Example:
        >>> list(fit.estimate(torchss.ATE()).to_frame().columns)
        ['estimate', 'std_error', 'ci_lower', 'ci_upper', 'p_value']
    """

    names: tuple[str, ...]
    arms: Mapping[Hashable, "Result"]
    labeled_only: "Result | None"
    _estimates: Estimates
    _origin: Origin

    @property
    def estimate(self) -> np.ndarray:
        """(d,) point estimates."""
        return _read_only(self._estimates.derived.theta)

    @property
    def std_error(self) -> np.ndarray:
        """(d,) standard errors."""
        return _read_only(self._estimates.derived.error)

    @property
    def cov(self) -> np.ndarray:
        """(d, d) covariance of the estimates."""
        return _read_only(self._estimates.derived.cov)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning raised about the fit or this estimand."""
        return warning_sentences(self._estimates.findings)

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> np.ndarray:
        """(d, 2) confidence limits.

        They are estimate ± z · std_error, except where that would be too short: with clusters, few effective rows,
        few events, a skewed error or a quantile at a point mass. The summary then says what was used.

        With ``simultaneous=True``, z is the quantile of the largest of d correlated normal errors, so that all
        d intervals hold together with the stated probability.
        """
        return self._estimates.limits(level, simultaneous)

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """One row per component. The p-value is two-sided and against no effect.

        It is below 1 − level just when the interval excludes no effect, so with ``simultaneous=True`` it is
        adjusted for the other components.
        """
        return self._estimates.frame(level, simultaneous)

    def summary(self, level: float = 0.95, simultaneous: bool = False) -> str:
        """The data used, the estimates, the gain from the unlabeled rows, and any warnings, as text."""
        return text.summarize(self._estimates, self._origin.description, level, simultaneous)

    def plot(self, level: float = 0.95, simultaneous: bool = False) -> "Figure":
        """A curve with its bands for several quantiles or points, and a forest plot otherwise.

        For ``Survival`` or ``CDF`` of a censored time, it is each arm's adjusted curve up to the horizon, with its band
        and the numbers at risk. The curve is estimated on a grid, and the times of this result are marked on it.
        """
        from torchss.display.plots import plot_result

        if self._origin.curves is not None:
            return self._origin.curves.plot(self._estimates, level, simultaneous)
        return plot_result(self._estimates, level, simultaneous)

    def influence(self, *, by_position: bool = False) -> pd.DataFrame:
        """Each row's influence value, −H⁻¹ g, under the index of the data and then the unlabeled table.

        With ``by_position=True``, or if they have only the default index, the index is each row's ``position``, from 0
        through both tables.

        A row adds its value over n to the estimate's error, where n counts labeled and unlabeled rows. So without
        clusters or repeats, √(Σ value²) / n is the standard error, apart from allowances for poor overlap
        or learned groups. Repeats are averaged. Of rows streamed from files, only the sample in memory is
        listed. A quantile at a point mass has no influence function, and gets NaN.

        Example:
            >>> result = fit.estimate(torchss.ATE())
            >>> values = result.influence()["ATE"]
            >>> round(float((values**2).sum() ** 0.5 / len(values) / result.std_error[0]), 2)
            1.0
        """
        return self._origin.scores.influence(self._estimates, by_position)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        *,
        benchmark: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Bound the ATE, ATT or ATU under a confounder that was not measured.

        |bias| ≤ |rho| σ ν √(cf_y cf_d / (1 − cf_d)), where σ² is the outcome's residual variance and ν² the mean
        square of the Riesz representer, the inverse-propensity weights (Chernozhukov, Cinelli, Newey, Sharma and
        Syrgkanis). It assumes that both models are consistent, and that the confounder has no say in who is
        labeled.

        Args:
            cf_y: The fraction of the outcome's residual variance that the confounder explains.
            cf_d: The fraction of the weights' mean square, were the confounder known, that is due to it.
            rho: The correlation of the two errors that leaving it out makes. 1 is the worst case.
            level: Of each bound's one-sided confidence limit.
            null: The effect that the robustness values are about.
            benchmark: A covariate, or a list taken as one group, whose strength to measure on the same scale.
                This trains the models again without it.

        Example:
            >>> fit.estimate(torchss.ATE()).sensitivity(cf_y=0.04, cf_d=0.03).bounds.shape
            (1, 2)
        """
        scenario = Scenario(cf_y, cf_d, rho, level, null)
        origin = self._origin
        answer = origin.scores.sensitivity(self._estimates, scenario, benchmark, origin.paper_variance)
        emit(answer.warnings)
        return answer

    def expected_width(
        self,
        n_labeled: int | None = None,
        n_unlabeled: int | None = None,
        level: float = 0.95,
        *,
        n_clusters: int | None = None,
    ) -> np.ndarray:
        """(d,) interval widths with n labeled rows, by default as many as here.

        The labels come out of this cohort's unlabeled rows, so that n + N stays as it is. More labels than the cohort
        has rows mean a larger study with every row labeled, and a warning says so. To plan another study, give its
        ``n_unlabeled``, or more clusters with ``n_clusters``, which keeps as many unlabeled rows as here.

        The variance is a / n + b / (n + N) + c / clusters + e / n², with every term estimated from this result. The
        last is what its interval adds for thin information. It assumes the same population, design and quality of the
        models, so it is cautious where more labels would improve them. Unequal probabilities of a label grow in
        proportion, up to 1. With poor overlap, prefer the forecasts of :meth:`Fit.choose_labels`, which reads the
        weights of the unlabeled rows too.

        Example:
            >>> pilot = fit.estimate(torchss.ATE())
            >>> bool(pilot.expected_width(n_labeled=fit.n_labeled + 100) < pilot.expected_width())
            True
        """
        n_labeled = self._estimates.sizes.n_labeled if n_labeled is None else n_labeled
        require_integer("n_labeled", n_labeled, 1)
        law = self._variance_law(level, n_clusters)
        n_unlabeled = self._fixed_unlabeled(n_unlabeled, n_clusters)
        if n_unlabeled is None:
            self._warn_if_larger(n_labeled)
            n_unlabeled = self._left_unlabeled(n_labeled)
        return law.width(int(n_labeled), n_unlabeled)

    def labels_needed(
        self,
        width: float,
        n_unlabeled: int | None = None,
        level: float = 0.95,
        *,
        n_clusters: int | None = None,
    ) -> np.ndarray:
        """(d,) numbers of labeled rows, in all, at which :meth:`expected_width` falls to the given width.

        The labels come out of this cohort's unlabeled rows, and a width that labeling all of them cannot reach is
        refused. To plan a larger study, give its ``n_unlabeled``, which may be 0, or more clusters with ``n_clusters``.
        A fit without unlabeled rows can only grow, so it gets the size of the larger study, with a warning.

        Example:
            >>> pilot = fit.estimate(torchss.ATE())
            >>> bool(pilot.labels_needed(0.9 * pilot.expected_width()[0]) > fit.n_labeled)
            True
        """
        if not 0 < width < np.inf:
            raise InputError(f"width must be a positive number, from limit to limit, not {width!r}.")
        law = self._variance_law(level, n_clusters)
        wanted = np.full(len(self.names), width)
        sizes = self._estimates.sizes
        fixed = self._fixed_unlabeled(n_unlabeled, n_clusters)
        if fixed is None and sizes.n_unlabeled:
            self._refuse_beyond_cohort(law, width)
            return law.labels_for(wanted, self._left_unlabeled, sizes.n_rows)

        narrowest = law.width(MOST_LABELS, 0).max()
        if narrowest > width:
            advice = " Plan for more clusters, with n_clusters." if sizes.n_clusters else ""
            raise InputError(
                f"No number of labels reaches a width of {width:g}: it stays above {narrowest:.3g}.{advice}"
            )
        needed = law.labels_for(wanted, lambda _: fixed or 0, MOST_LABELS)
        if fixed is None:
            self._warn_if_larger(needed.max())
        return needed

    def _variance_law(self, level: float, n_clusters: int | None) -> VarianceLaw:
        estimates = self._estimates
        z = critical_value(level)
        if estimates.derived.inverted.any():
            raise InputError(
                "The interval of a quantile at a point mass does not shrink smoothly, so it cannot be planned. "
                "Plan for CDF at that value."
            )
        if n_clusters is not None:
            require_integer("n_clusters", n_clusters, 2)
        return VarianceLaw.of(estimates.intervals, estimates.sizes, z, n_clusters, self._origin.labeling)

    def _fixed_unlabeled(self, n_unlabeled: int | None, n_clusters: int | None) -> int | None:
        """The unlabeled rows of another study, or None if the plan is for this cohort."""
        sizes = self._estimates.sizes
        if n_unlabeled is not None:
            require_integer("n_unlabeled", n_unlabeled, 0)
            return int(n_unlabeled)
        if n_clusters is not None and n_clusters != sizes.n_clusters:
            return sizes.n_unlabeled
        return None

    def _left_unlabeled(self, n_labeled: int) -> int:
        """The rows of this cohort that stay unlabeled. A fully labeled study is planned as one, whatever its size."""
        sizes = self._estimates.sizes
        return max(sizes.n_rows - int(n_labeled), 0) if sizes.n_unlabeled else 0

    def _warn_if_larger(self, n_labeled: int) -> None:
        n_rows = self._estimates.sizes.n_rows
        if n_labeled > n_rows and not self._estimates.subject.labeled_only:
            emit(warning_sentences([warning("larger_study", labels=int(n_labeled), rows=n_rows)]))

    def _refuse_beyond_cohort(self, law: VarianceLaw, width: float) -> None:
        """Raise if some interval is too wide even with every row labeled."""
        sizes = self._estimates.sizes
        best = law.width(sizes.n_rows, 0)
        widest = int(best.argmax())
        if best[widest] <= width:
            return
        advice = "give n_unlabeled, the rows that would stay unlabeled (0 if none would)"
        if sizes.n_clusters:
            advice += ", and n_clusters if it has more clusters"
        raise InputError(
            f"No number of labels in this cohort reaches a width of {width:g}: with all {sizes.n_rows:,} rows "
            f"labeled, that of {self.names[widest]} would be about {best[widest]:.3g}. To plan a larger study, "
            f"{advice}."
        )

    def __repr__(self) -> str:
        return text.brief(self._estimates)

    def _repr_html_(self) -> str:
        return text.brief_html(self._estimates)


def wrap_estimates(estimates: Estimates, origin: Origin) -> Result:
    """The public result, with those of its arms and its labeled-only comparison."""
    arms = Arms({level: wrap_estimates(arm, origin) for level, arm in estimates.arms.items()})
    labeled_only = None if estimates.labeled_only is None else wrap_estimates(estimates.labeled_only, origin)
    return Result(estimates.names, arms, labeled_only, estimates, origin)


def unwrap(result: Result) -> tuple[Estimates, Origin]:
    """The private parts of a result, for the report and the command."""
    return result._estimates, result._origin


def _read_only(array: np.ndarray) -> np.ndarray:
    copy = np.array(array, dtype=np.float64)
    copy.flags.writeable = False
    return copy
