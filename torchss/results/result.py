"""The immutable result of one estimand."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchss.data.arms import arm_key
from torchss.display.text import summarize
from torchss.errors import InputError, require_integer
from torchss.estimands.base import Bounds
from torchss.inference.joint import Joint
from torchss.results.planning import VarianceLaw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAND_DRAWS = 100_000


@dataclass(frozen=True)
class Context:
    """What a result says about where it came from."""

    title: str
    description: tuple[str, ...]
    n_labeled: int
    n_unlabeled: int
    warnings: tuple[str, ...]
    curve: tuple[str, np.ndarray] | None
    log_scale: bool = False
    request: str = ""  # the estimand and options that were asked for


@dataclass(frozen=True)
class Arms(Mapping[Hashable, "Result"]):
    """A read-only mapping in which "No " finds "No"."""

    _results: dict[Hashable, "Result"] = field(default_factory=dict)

    def __getitem__(self, level: Hashable) -> "Result":
        for key, result in self._results.items():
            if arm_key(key) == arm_key(level):
                return result
        raise KeyError(f"{level!r} is not among the arms {list(self._results)}.")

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
    _joint: Joint
    _context: Context

    @property
    def estimate(self) -> np.ndarray:
        """(d,) point estimates."""
        return _read_only(self._joint.theta)

    @property
    def std_error(self) -> np.ndarray:
        """(d,) standard errors."""
        return _read_only(self._joint.error)

    @property
    def cov(self) -> np.ndarray:
        """(d, d) covariance of the estimates."""
        return _read_only(self._joint.cov)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every doubt raised about the fit or this estimand."""
        return self._context.warnings

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> np.ndarray:
        """(d, 2) confidence limits, estimate ± z · std_error except for a quantile at a point mass.

        With ``simultaneous=True``, z is the quantile of the largest of d correlated normal errors, so that all
        d intervals hold together with the stated probability.
        """
        z = _critical_value(level)
        if simultaneous and len(self.names) > 1:
            bonferroni = norm.isf((1 - level) / 2 / len(self.names))
            z = float(np.clip(np.quantile(self._largest_errors, level), z, bonferroni))
        limits = self.estimate[:, None] + z * np.outer(self.std_error, [-1, 1])
        if self._joint.bounds is not None:
            table = self._joint.tabulated()
            row = min(int(np.searchsorted(Bounds.Z, z)), len(Bounds.Z) - 1)
            limits[table.replaced] = np.column_stack([table.lower[row], table.upper[row]])[table.replaced]
        return limits

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """One row per component. The p-value is two-sided, against zero, and not adjusted for the others."""
        lower, upper = self.conf_int(level, simultaneous).T
        columns = {
            "estimate": self.estimate,
            "std_error": self.std_error,
            "ci_lower": lower,
            "ci_upper": upper,
        }
        return pd.DataFrame(columns | {"p_value": self._p_values()}, index=pd.Index(self.names, name="name"))

    def summary(self, level: float = 0.95, simultaneous: bool = False) -> str:
        """The data used, the estimates, the gain from the unlabeled rows, and any warnings, as text."""
        return summarize(self, level, simultaneous)

    def plot(self, level: float = 0.95) -> "Figure":
        """A curve with its bands for several quantiles or points, and a forest plot otherwise."""
        from torchss.display.result_plots import plot_result

        return plot_result(self, level)

    def expected_width(
        self, n_labeled: int | None = None, n_unlabeled: int | None = None, level: float = 0.95
    ) -> np.ndarray:
        """(d,) interval widths in a study with n labeled and N unlabeled rows, by default as many as here.

        The variance is a / n + b / (n + N), with a and b estimated from this result. It assumes the same
        population, design and quality of the models, so it is cautious where more labels would improve them.

        Example:
            >>> pilot = fit.estimate(torchss.ATE())
            >>> bool(pilot.expected_width(n_labeled=2000) < pilot.expected_width())
            True
        """
        n_labeled = self._context.n_labeled if n_labeled is None else n_labeled
        require_integer("n_labeled", n_labeled, 1)
        return (
            2 * _critical_value(level) * np.sqrt(self._law.variance(n_labeled, self._unlabeled(n_unlabeled)))
        )

    def labels_needed(self, width: float, n_unlabeled: int | None = None, level: float = 0.95) -> np.ndarray:
        """(d,) numbers of labeled rows, in all, at which :meth:`expected_width` falls to the given width."""
        if not 0 < width < np.inf:
            raise InputError(f"width must be a positive number, from limit to limit, not {width!r}.")
        return self._law.labels_for((width / 2 / _critical_value(level)) ** 2, self._unlabeled(n_unlabeled))

    @property
    def _law(self) -> VarianceLaw:
        return VarianceLaw.of(self._joint, self._context.n_labeled, self._context.n_unlabeled)

    def _unlabeled(self, count: int | None) -> int:
        require_integer("n_unlabeled", count or 0, 0)
        return self._context.n_unlabeled if count is None else count

    def __repr__(self) -> str:
        return f"{self._context.title}\n{self.to_frame().rename_axis(None)}"

    def _repr_html_(self) -> str:
        doubts = "".join(f"<p><b>Warning:</b> {escape(message)}</p>" for message in self.warnings)
        return f"<p>{escape(self._context.title)}</p>{self.to_frame().rename_axis(None).to_html()}{doubts}"

    @cached_property
    def _largest_errors(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self._joint.correlation)
        root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T
        random = np.random.default_rng(0)  # a quadrature rule, so the same for every result
        draws = (random.standard_normal((_BAND_DRAWS // 10, len(root))) @ root for _ in range(10))
        return np.concatenate([np.abs(chunk).max(axis=1) for chunk in draws])

    def _p_values(self) -> np.ndarray:
        exact = np.where(self.estimate == 0, 0, np.inf)
        z = np.divide(np.abs(self.estimate), self.std_error, out=exact, where=self.std_error > 0)
        if self._joint.bounds is not None:
            table = self._joint.tabulated()
            excluded = (table.lower > 0) | (table.upper < 0)
            z = np.where(table.replaced, (excluded * Bounds.Z[:, None]).max(axis=0), z)
        return 2 * norm.sf(z)


def _critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(norm.isf((1 - level) / 2))


def _read_only(array: np.ndarray) -> np.ndarray:
    copy = np.array(array, dtype=np.float64)
    copy.flags.writeable = False
    return copy
