"""The fitted nuisance models, ready to answer any estimand."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
import torch

from torchss.crossfit import CrossFit
from torchss.data.study import Study
from torchss.description import Settings, describe
from torchss.diagnostics.checks import Check
from torchss.errors import InputError, emit, require_choice, require_integer
from torchss.estimands.base import Estimand
from torchss.estimation import Question, answer
from torchss.onestep.blocks import Split
from torchss.results.result import Context, Result
from torchss.results.text import wrap
from torchss.runtime import Runtime, to_device


@dataclass(eq=False, repr=False)
class Fit:
    """What :func:`torchss.fit` returns. Ask it for estimands with :meth:`estimate`."""

    _study: Study
    _fits: list[CrossFit]
    _settings: Settings
    _checks: list[Check]
    _runtime: Runtime

    @property
    def n_labeled(self) -> int:
        """Rows with an outcome."""
        return len(self._study.labeled)

    @property
    def n_unlabeled(self) -> int:
        """Rows without one, from both tables."""
        return self._study.unlabeled.n_rows

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts raised about the data and the nuisance models."""
        return (*self._study.warnings, *(check.warning for check in self._checks if check.warning))

    @overload
    def estimate(self, estimand: Estimand, **options: Any) -> Result: ...

    @overload
    def estimate(self, estimand: Sequence[Estimand], **options: Any) -> list[Result]: ...

    @torch.inference_mode(False)  # type: ignore[misc]
    @torch.enable_grad()
    def estimate(
        self,
        estimand: Estimand | Sequence[Estimand],
        *,
        arm: Hashable = None,
        steps: int | None = None,
        variance: str = "finite",
    ) -> Result | list[Result]:
        """Estimate θ̂ = θ₀ − H⁻¹ mean(g(θ₀)) in each arm, with the covariance of its influence values.

        Intervals need a consistent propensity and, unless that is known or was learned from many unlabeled
        rows, a consistent outcome model too.

        Args:
            estimand: One estimand, or a list. A list shares each pass over the unlabeled rows.
            arm: Estimate this arm's parameter alone, in place of the effect.
            steps: How often to take the step; 1 is the paper's estimator. By default it is repeated until it
                settles, unless each step would retrain a plain regressor.
            variance: ``"paper"`` takes the unlabeled rows to be infinitely many, as the paper does. Its
                intervals are too short, so use it only to reproduce the paper.

        Example:
            >>> ate, qte = fit.estimate([torchss.ATE(), torchss.QTE(0.5)])
            >>> ate.names + qte.names
            ('ATE', 'QTE(0.5)')
        """
        require_choice("variance", variance, ("finite", "paper"))
        if steps is not None:
            require_integer("steps", steps, 1)
        estimands = list(estimand) if isinstance(estimand, list | tuple) else [estimand]
        questions = []
        for own in estimands:
            if not isinstance(own, Estimand):
                raise InputError(
                    f"Expected an estimand such as torchss.ATE(), with parentheses, not {own!r}."
                )
            questions.append(Question(own, self._splits, arm, self._runtime))
        description = self._description
        if variance == "paper":
            description += ("Variance: the paper's, which ignores the sampling error of the unlabeled rows.",)
        context = Context("", description, self.n_labeled, self.n_unlabeled, self.warnings, None)
        results = answer(questions, context, steps, variance == "paper", self._runtime)
        emit(dict.fromkeys(message for question in questions for message in question.doubts.values()))
        return results if isinstance(estimand, list | tuple) else results[0]

    def predictions(self, repeat: int = 0) -> pd.DataFrame:
        """Out-of-fold predictions for the labeled rows, indexed by their position in the data.

        The columns are ``fold``, ``labeling`` (ρ), and for each arm ``propensity[arm]``, before clipping, and
        ``outcome[arm]``, the conditional mean. Without a treatment the last is ``outcome``.
        """
        split, arms = self._splits[repeat], self._study.arms
        columns = {"fold": split.fit.fold, "labeling": split.fit.labeling}
        for index, level in enumerate(arms):
            if level is not None:
                columns[f"propensity[{level}]"] = split.fit.propensity[:, index]
            means = np.concatenate([block.mean(index).cpu().numpy() for block in split.labeled])
            columns["outcome" if level is None else f"outcome[{level}]"] = means
        return pd.DataFrame(columns, index=pd.Index(self._study.positions.copy(), name="position"))

    def summary(self) -> str:
        """The data, the models and the validity checks, as text."""
        return "\n".join([*wrap(self._description), *wrap(self.warnings, "Warning: ")])

    def __repr__(self) -> str:
        return self.summary()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_splits"}

    @cached_property
    def _splits(self) -> list[Split]:
        device = self._runtime.device
        return [Split(self._study, to_device(fit, device), device) for fit in self._fits]

    @property
    def _description(self) -> tuple[str, ...]:
        return (
            *describe(self._study, self._fits, self._settings),
            *(check.finding for check in self._checks),
        )
