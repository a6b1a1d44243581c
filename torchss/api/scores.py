"""What a result keeps of its fit, to answer later questions about its scores."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchss.api.contents import Contents
from torchss.errors import InputError, TorchssError
from torchss.estimands.base import Estimand
from torchss.estimands.mean import ATE, ATT, Mean
from torchss.inference.blocks import propensity_overfits
from torchss.inference.estimation import Solution, solve_estimands
from torchss.inference.variance.bias_scale import BiasScale, bias_scale
from torchss.inference.variance.influence import Solved
from torchss.io.table import Table
from torchss.nuisance.omission import refit_without
from torchss.nuisance.propensity import KnownPropensity
from torchss.results.estimates import Estimates
from torchss.results.sensitivity import Comparison
from torchss.runtime.execution import with_autograd


def has_bounds(estimand: Estimand) -> bool:
    """By exact class: a subclass may compute something else."""
    return type(estimand) in (Mean, ATE, ATT)


class Scores:
    """Nothing is computed until it is asked for. A pickle holds no data, model or ψ, but only the exposures."""

    def __init__(self, contents: Contents, solution: Solution, estimates: Estimates) -> None:
        self.bounded = has_bounds(solution.estimand) and bool(estimates.arms)
        self._gradient = estimates.derived.gradient
        self._live: tuple[Contents, Solution] | None = contents, solution
        self._bias_scales: dict[bool, BiasScale] = {}  # by whether the result is of the labeled rows only

    @with_autograd
    def influence(self, estimates: Estimates) -> pd.DataFrame:
        splits = _splits(self._source("influence()")[1], estimates.subject.labeled_only)
        total: Any = 0
        for solved in splits:
            position, values = solved.influence()
            total += values @ estimates.derived.gradient.T / len(splits)
        total[:, estimates.derived.inverted] = np.nan
        return pd.DataFrame(total, pd.Index(position, name="position"), list(estimates.names)).sort_index()

    @with_autograd
    def bias_scale(self, labeled_only: bool) -> BiasScale:
        if labeled_only not in self._bias_scales:
            splits = _splits(self._source("sensitivity()")[1], labeled_only)
            self._bias_scales[labeled_only] = bias_scale(
                splits, self._gradient, _unlabeled_rows_serve(splits)
            )
        return self._bias_scales[labeled_only]

    @with_autograd
    def comparison(self, covariates: str | Sequence[str], labeled_only: bool) -> Comparison:
        contents, solution = self._source("A benchmark")
        _require_learners(contents)
        names = _covariate_names(contents, covariates)
        study, fits = refit_without(names, contents.study, contents.fits, contents.settings, contents.runtime)
        splits = replace(contents, study=study, fits=fits).splits
        (refitted,) = solve_estimands(
            [solution.estimand], splits, None, None, False, contents.settings, contents.runtime
        )
        full, reduced = _splits(solution, labeled_only), _splits(refitted, labeled_only)
        serve = _unlabeled_rows_serve([*full, *reduced])  # a difference of ν² needs the same rows in both
        return Comparison.of(names, *(bias_scale(each, self._gradient, serve) for each in (full, reduced)))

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
        if self.bounded and self._live is not None:
            with suppress(TorchssError):
                for labeled_only in {False, self._live[1].labeled_only is not None}:
                    self.bias_scale(labeled_only)
        return vars(self) | {"_live": None}


def _splits(solution: Solution, labeled_only: bool) -> list[Solved]:
    return solution.solved_labeled_only if labeled_only else solution.solved


def _unlabeled_rows_serve(splits: Sequence[Solved]) -> bool:
    """Whether they have treatments, and a propensity that is as good as held out."""
    for split in (solved.system.split for solved in splits):
        if not (split.pilot and split.nuisances.seen_share):
            return False
        if np.isnan(split.study.unlabeled.sample.known_propensity).any():
            return False
        if propensity_overfits(split, split.pilot):
            return False
    return True


def _require_learners(contents: Contents) -> None:
    if isinstance(contents.fits[0].propensity_model, KnownPropensity):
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
    names = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else list(wanted)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"benchmark must be a covariate's name or a list of names, not {wanted!r}.")
    schema = contents.study.schema
    known = [entry.name for entry in schema.covariates] + [entry.name for entry in schema.raw_only]
    table = Table("the fit's covariates", known, [])
    return tuple(dict.fromkeys(table.require(name, "benchmark") for name in names))
