"""The fitted nuisance models, ready to answer any estimand."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, overload

import numpy as np
import pandas as pd
import torch

from torchss.data.study import Study
from torchss.diagnostics.checks import Check
from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.tables import Diagnostics
from torchss.display.description import Settings, arguments, describe
from torchss.display.text import wrap
from torchss.errors import EstimationError, InputError, emit, require_choice, require_integer
from torchss.estimands.base import Estimand
from torchss.estimands.mean import ATE
from torchss.inference.blocks import Split
from torchss.inference.estimation import Question, answer
from torchss.nuisance.crossfit import UNLABELED_ONLY_RATIO, CrossFit
from torchss.results.result import Context, Result
from torchss.runtime.execution import Runtime, to_device
from torchss.runtime.files import check_writable, write_atomically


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
        options = {"arm": arm, "steps": steps, "variance": None if variance == "finite" else variance}
        request = "".join(f", {k}={v!r}" for k, v in options.items() if v is not None)
        context = Context(
            "", description, self.n_labeled, self.n_unlabeled, self.warnings, None, request=request
        )
        results = answer(questions, context, steps, variance == "paper", self._runtime)
        emit(dict.fromkeys(message for question in questions for message in question.doubts.values()))
        return results if isinstance(estimand, list | tuple) else results[0]

    def predictions(self, repeat: int = 0) -> pd.DataFrame:
        """Out-of-fold predictions for the labeled rows, indexed by their position in the data.

        The columns are ``fold``, ``labeling`` (ρ), and for each arm ``propensity[arm]``, before clipping, and
        ``outcome[arm]``, the conditional mean. Without a treatment the last is ``outcome``.
        """
        evidence = self._evidence(repeat)
        columns = {"fold": evidence.fit.fold, "labeling": evidence.fit.labeling}
        for index, level in enumerate(self._study.arms):
            if level is not None:
                columns[f"propensity[{level}]"] = evidence.fit.propensity[:, index]
            columns["outcome" if level is None else f"outcome[{level}]"] = evidence.means[:, index]
        return pd.DataFrame(columns, index=pd.Index(self._study.positions.copy(), name="position"))

    def diagnostics(self, repeat: int = 0) -> Diagnostics:
        """Overlap, balance, calibration, outcome fit, training curves, labeling and influence, for one split."""
        return Diagnostics(self.warnings, self._evidence(repeat))

    def report(
        self,
        path: str | PathLike[str],
        estimands: Estimand | Result | Sequence[Estimand | Result] | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
    ) -> None:
        """Write one self-contained HTML page with estimates, plots, diagnostics, assumptions and settings.

        Args:
            path: The file to write.
            estimands: Estimands, or results already computed from this fit. By default the ATE, or the mean.
            level: The confidence level.
            simultaneous: Whether each table's intervals hold jointly.

        Example:
            >>> fit.report("report.html", [torchss.ATE(), torchss.QTE([0.25, 0.5, 0.75])])
        """
        from torchss.display.page import render_report

        check_writable(path)
        wanted = list(estimands) if isinstance(estimands, Sequence) else [estimands or ATE()]
        for own in wanted:
            if (
                isinstance(own, Result)
                and own._context.description[: len(self._description)] != self._description
            ):
                raise InputError(
                    "A result comes from another fit, which this report would misdescribe. Remove it."
                )
        computed = iter(self.estimate([own for own in wanted if not isinstance(own, Result)]))
        fit = self._fits[0]
        page = render_report(
            [own if isinstance(own, Result) else next(computed) for own in wanted],
            self.diagnostics(),
            level,
            simultaneous,
            roles=self._study.roles,
            labeling=self._settings.labeling,
            both_models_needed=0 < fit.propensity_rows < UNLABELED_ONLY_RATIO * self.n_labeled,
            description=self._description,
            settings=arguments(self._study, self._fits, self._settings),
        )
        write_atomically(path, page.encode("utf-8", "backslashreplace"))

    def save(self, path: str | PathLike[str], *, allow_pickle: bool = False) -> None:
        """Write the fit for :func:`torchss.load`, whole or not at all.

        The file holds row-level data: the labeled rows, and the covariates of unlabeled ones. Protect it as you
        do the data. Learners that are not built in need ``allow_pickle=True``, here and when loading.
        """
        from torchss.storage.archive import write_archive

        contents = {
            "study": self._study,
            "fits": self._fits,
            "settings": self._settings,
            "checks": self._checks,
        }
        write_archive(path, contents, allow_pickle)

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

    def _evidence(self, repeat: int) -> Evidence:
        if repeat not in range(len(self._fits)):
            raise InputError(f"repeat must be from 0 to {len(self._fits) - 1}, not {repeat!r}.")
        blocks, arms = self._splits[repeat].labeled, range(len(self._study.arms))
        means = (
            torch.cat([torch.stack([block.mean(arm) for arm in arms], 1) for block in blocks]).cpu().numpy()
        )
        if not np.isfinite(means).all():
            raise EstimationError("The outcome model predicted NaN. Check that learner, or use another.")
        at_random = self._settings.labeling == "random"
        return Evidence(self._study, self._fits[repeat], means, at_random, self._settings.seed)

    @property
    def _description(self) -> tuple[str, ...]:
        findings = (check.finding for check in self._checks if check.finding)
        return (*describe(self._study, self._fits, self._settings), *findings)
