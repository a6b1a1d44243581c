"""The public `Result`: the estimates of one estimand, and the questions that can be asked of them.

The numbers are those of `results.estimates.Estimates`, and the text and plots come from `display`.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchss.api.sensitivity import Scores, Sensitivity
from torchss.data.arms import match_value
from torchss.display import text
from torchss.display.sentences import warning_sentences
from torchss.errors import InputError, emit, require_integer
from torchss.results.estimates import Estimates
from torchss.results.intervals import critical_value
from torchss.results.planning import VarianceLaw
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
        """A curve with its bands for several quantiles or points, and a forest plot otherwise."""
        from torchss.display.plots import plot_result

        return plot_result(self._estimates, level, simultaneous)

    def influence(self) -> pd.DataFrame:
        """Each row's influence value, −H⁻¹ g, indexed by its position in the data and then the unlabeled table.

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
        return self._origin.scores.influence(self._estimates)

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
        """(d,) interval widths in a study with n labeled and N unlabeled rows, by default as many as here.

        The variance is a / n + b / (n + N) + c / clusters, with a, b and c estimated from this result. It assumes
        the same population, design and quality of the models, so it is cautious where more labels would improve
        them. The rows fall in the same clusters as here, unless ``n_clusters`` is given.

        Example:
            >>> pilot = fit.estimate(torchss.ATE())
            >>> bool(pilot.expected_width(n_labeled=2000) < pilot.expected_width())
            True
        """
        n_labeled = self._estimates.sizes.n_labeled if n_labeled is None else n_labeled
        require_integer("n_labeled", n_labeled, 1)
        law, errors = self._variance_law(level, n_clusters)
        return errors * np.sqrt(law.variance(n_labeled, self._unlabeled(n_unlabeled)))

    def labels_needed(
        self,
        width: float,
        n_unlabeled: int | None = None,
        level: float = 0.95,
        *,
        n_clusters: int | None = None,
    ) -> np.ndarray:
        """(d,) numbers of labeled rows, in all, at which :meth:`expected_width` falls to the given width."""
        if not 0 < width < np.inf:
            raise InputError(f"width must be a positive number, from limit to limit, not {width!r}.")
        law, errors = self._variance_law(level, n_clusters)
        return law.labels_for((width / errors) ** 2, self._unlabeled(n_unlabeled))

    def _variance_law(self, level: float, n_clusters: int | None) -> tuple[VarianceLaw, np.ndarray]:
        """The variance law, and the number of standard errors in a width. More clusters use z in place of t."""
        estimates = self._estimates
        z = critical_value(level)
        if estimates.derived.inverted.any():
            raise InputError(
                "The interval of a quantile at a point mass does not shrink smoothly, so it cannot be planned. "
                "Plan for CDF at that value."
            )
        if n_clusters is not None:
            require_integer("n_clusters", n_clusters, 2)
        same_clusters = estimates.sizes.n_clusters > 0 and (n_clusters or 0) <= estimates.sizes.n_clusters
        errors = 2 * np.where(same_clusters, estimates.intervals.multiplier(z), z)
        return VarianceLaw.of(estimates.derived, estimates.sizes, n_clusters), errors

    def _unlabeled(self, count: int | None) -> int:
        require_integer("n_unlabeled", count or 0, 0)
        return self._estimates.sizes.n_unlabeled if count is None else count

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
