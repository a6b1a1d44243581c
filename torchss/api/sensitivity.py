"""The public `Sensitivity`, and the `Scores` that a result keeps to answer such questions later.

A sensitivity analysis and the influence values both go back to the rows of the fit. `Scores` holds on to them,
checks that the question can be answered, and hands it to `results`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchss.api.contents import Contents
from torchss.diagnostics.cells import removed_confounding
from torchss.display import sensitivity as wording
from torchss.errors import Finding, InputError, TorchssError
from torchss.inference.estimation import Solution, solve_estimands
from torchss.inference.variance.bias_scale import BiasScale, bias_scale, can_use_unlabeled
from torchss.inference.variance.influence import Solved
from torchss.io.table import Table
from torchss.nuisance.omission import refit_without
from torchss.results.estimates import Estimates
from torchss.results.sensitivity import Comparison, Robustness, Scenario, encoder_range
from torchss.runtime.execution import with_autograd

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Robustness):
    """Bounds on an effect under unmeasured confounding, as :meth:`Result.sensitivity` returns them.

    Strengths are fractions, and d counts the treated arms.

    Example:
        >>> sensitivity = fit.estimate(torchss.ATE()).sensitivity()
        >>> 0 < sensitivity.robustness_value_ci < sensitivity.robustness_value < 1
        True
    """

    @property
    def warnings(self) -> tuple[str, ...]:
        """Warnings about the bounds, beyond those about the result itself."""
        return wording.warnings(self)

    def summary(self) -> str:
        """The scenario, the bounds and the robustness values, in plain words."""
        return wording.summarize(self)

    def plot(self) -> "Figure":
        """Contours of the bound nearer the null value, with the scenario and any compared covariates marked."""
        from torchss.display.plots import plot_contours

        return plot_contours(self)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return wording.summarize_html(self)


class Scores:
    """The solved estimating equations behind a result, its arms and its labeled-only comparison.

    Nothing is computed until it is asked for. A pickle holds no data, model or ψ, but only the bias scales.
    """

    _is_censored = False  # as in a result that was pickled by an earlier version

    def __init__(self, contents: Contents, solution: Solution, estimates: Estimates) -> None:
        self._is_censored = contents.study.censoring is not None
        has_bounds = solution.estimand.has_sensitivity_bounds and not self._is_censored
        self._has_bounds = has_bounds and bool(estimates.arms)
        self._gradient = estimates.derived.gradient
        self._live: tuple[Contents, Solution] | None = (contents, solution)
        self._bias_scales: dict[bool, BiasScale] = {}  # by whether the result is of the labeled rows only

    @with_autograd
    def influence(self, estimates: Estimates, by_position: bool) -> pd.DataFrame:
        """Each row's influence value for each of the estimates."""
        contents, solution = self._source("influence()")
        position, values = estimates.derived.influence(_splits(solution, estimates.subject.labeled_only))
        table = pd.DataFrame(values, pd.Index(position, name="position"), list(estimates.names))
        table = table.sort_index()
        index = contents.study.index
        # The positions get no column, since users sum and multiply the whole table.
        return table if by_position or index is None else table.set_axis(index.at(table.index.to_numpy()))

    def sensitivity(
        self,
        estimates: Estimates,
        scenario: Scenario,
        benchmark: str | Sequence[str] | None = None,
        paper_variance: bool = False,
    ) -> Sensitivity:
        """The bounds of the estimates under a scenario, with the benchmark if one is named."""
        if self._is_censored:
            raise InputError(
                "sensitivity() has no bounds for a censored time, since an unmeasured confounder may drive the "
                "censoring too, which they do not allow for."
            )
        if not (self._has_bounds and estimates.arms):
            subject = estimates.subject.estimand
            if not estimates.arms:
                subject += ", which compares no arms here"
            raise InputError(
                f"sensitivity() bounds a difference of means between arms, and this result is of {subject}. "
                "Ask it of the whole result of an average effect such as ATE(), from a fit with a treatment."
            )
        if paper_variance:
            raise InputError(
                "The bounds need the sampling error of every row. Estimate without variance='paper'."
            )
        labeled_only = estimates.subject.labeled_only
        scale = self._bias_scale(labeled_only)
        comparison = None if benchmark is None else self._comparison(benchmark, labeled_only)
        return Sensitivity(estimates, scale, scenario, comparison)

    @with_autograd
    def _bias_scale(self, labeled_only: bool) -> BiasScale:
        if labeled_only not in self._bias_scales:
            _, solution = self._source("sensitivity()")
            splits = _splits(solution, labeled_only)
            self._bias_scales[labeled_only] = bias_scale(splits, self._gradient, can_use_unlabeled(splits))
        return self._bias_scales[labeled_only]

    @with_autograd
    def _comparison(self, covariates: str | Sequence[str], labeled_only: bool) -> Comparison:
        """Train and solve again without the covariates, on the same folds."""
        contents, solution = self._source("A benchmark")
        _require_learners(contents)
        names = _covariate_names(contents, covariates)
        study, fits = refit_without(names, contents.study, contents.fits, contents.settings, contents.runtime)
        splits = replace(contents, study=study, fits=fits).splits
        (refitted,) = solve_estimands(
            [solution.estimand], splits, None, None, False, contents.settings, contents.runtime
        )
        full = _splits(solution, labeled_only)
        reduced = _splits(refitted, labeled_only)
        return Comparison.of(names, full, reduced, self._gradient)

    def _source(self, question: str) -> tuple[Contents, Solution]:
        if self._live is None:
            raise InputError(
                f"{question} needs the fit's rows and models, which a pickled result does not hold. "
                "Ask before pickling, or keep the fit with fit.save and estimate again."
            )
        return self._live

    def __deepcopy__(self, memo: dict[int, Any]) -> "Scores":
        return self

    def __getstate__(self) -> dict[str, Any]:
        if self._has_bounds and self._live is not None:
            _, solution = self._live
            with suppress(TorchssError):  # a result can be pickled even if its bounds cannot be computed
                self._bias_scale(labeled_only=False)
                if solution.labeled_only is not None:
                    self._bias_scale(labeled_only=True)
        return vars(self) | {"_live": None}


def check_scenario(cf_y: float, cf_d: float, rho: float, level: float) -> None:
    """Raise if an argument is out of range, so that the command can refuse it before training."""
    Scenario(cf_y, cf_d, rho, level)


def report_statements(scores: Scores, estimates: Estimates) -> list[str]:
    """The report's sentence on the robustness value, if the result has one."""
    # That value depends on neither the strength, the level nor the variance.
    scenario = Scenario(cf_y=0, cf_d=0, rho=1, level=0.95)
    try:
        return [wording.statement(scores.sensitivity(estimates, scenario))]
    except InputError:
        return []


def encoder_notes(contents: Contents, scores: Scores, estimates: Estimates) -> list[Finding]:
    """The range of an average effect if the encoders missed some confounding, for a fit that has encoders."""
    found = removed_confounding(contents.evidence(0))
    if found is None or len(found[1]) != len(estimates.names):
        return []
    columns, removed = found
    try:
        sensitivity = scores.sensitivity(estimates, Scenario(cf_y=0, cf_d=0, rho=1, level=0.95))
    except InputError:  # it is no difference of means
        return []
    return [wording.encoder_note(sensitivity, columns, encoder_range(sensitivity, removed))]


def _splits(solution: Solution, labeled_only: bool) -> list[Solved]:
    return solution.solved_labeled_only if labeled_only else solution.solved


def _require_learners(contents: Contents) -> None:
    """Raise unless the fit can train both of its models again."""
    if contents.fits[0].models["propensity"].is_known:
        raise InputError(
            "A benchmark learns the propensity again without a covariate, and this fit's propensity was given, "
            "not learned. Leave out benchmark, or fit with a learner as propensity_model."
        )
    if contents.settings.propensity_learner is None or contents.settings.outcome_learner is None:
        raise InputError(
            "A benchmark trains the models again, and this saved fit does not hold its learners: it is of format "
            "version 1, or they could not be stored. Fit again from the data, or leave out benchmark."
        )


def _covariate_names(contents: Contents, wanted: Any) -> tuple[str, ...]:
    """The distinct covariates that `benchmark` names, spelled as in the fit."""
    names = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"benchmark must be a covariate's name or a list of names, not {wanted!r}.")
    schema = contents.study.schema
    known = [entry.name for entry in schema.covariates] + [entry.name for entry in schema.raw_only]
    table = Table("the fit's covariates", known, [])
    return tuple(dict.fromkeys(table.require(name, "benchmark") for name in names))
