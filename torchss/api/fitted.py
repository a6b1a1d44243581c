"""`Fit`: the fitted nuisance models, ready to answer any estimand."""

from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from typing import Any, overload

import pandas as pd

from torchss.api.contents import Contents
from torchss.api.diagnostics import Diagnostics
from torchss.api.requests import estimate_all, plan_labels, write_report
from torchss.api.result import Result, unwrap
from torchss.data.index import under_index
from torchss.data.new_rows import NewRows
from torchss.data.protection import refuse_to_lose_labels
from torchss.diagnostics.signal import prediction_checks
from torchss.display.description import event_lines
from torchss.display.sentences import warning_sentences
from torchss.display.text import lines_html, warnings_html, wrap
from torchss.errors import InputError, emit, require_choice, require_integer, warning
from torchss.estimands.base import Estimand
from torchss.estimands.mean import ATE
from torchss.estimands.survival import summary_at
from torchss.io.formats.memory import from_columns
from torchss.io.readers import Source, open_table
from torchss.io.table import frame_table
from torchss.learners.access import TrainedModel, trained_models
from torchss.nuisance.event_times import EventTimeModel
from torchss.nuisance.prediction import predict_rows, quantile_levels
from torchss.runtime.execution import with_autograd
from torchss.runtime.files import check_writable


class Fit:
    """What :func:`torchss.fit` returns. Ask it for estimands with :meth:`estimate`."""

    _index_restarts = (
        False  # whether both tables were DataFrames that count from 0, which a saved fit forgets
    )

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def n_labeled(self) -> int:
        """Rows with a label: the outcome, or with ``expensive="treatment"`` the treatment."""
        return len(self._contents.study.labeled)

    @property
    def n_unlabeled(self) -> int:
        """Rows without one, from both tables."""
        return self._contents.study.unlabeled.n_rows

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings raised about the data and the nuisance models."""
        return warning_sentences(self._contents.findings)

    @overload
    def estimate(
        self, estimand: Estimand, *, arm: Hashable = None, steps: int | None = None, variance: str = "finite"
    ) -> Result: ...

    @overload
    def estimate(
        self,
        estimand: Sequence[Estimand],
        *,
        arm: Hashable = None,
        steps: int | None = None,
        variance: str = "finite",
    ) -> list[Result]: ...

    @with_autograd
    def estimate(
        self,
        estimand: Estimand | Sequence[Estimand],
        *,
        arm: Hashable = None,
        steps: int | None = None,
        variance: str = "finite",
    ) -> Result | list[Result]:
        """Estimate each arm's parameter by the doubly robust one-step estimator, with its sandwich covariance.

        The estimate is θ̂ = θ₀ − H⁻¹ mean(g(θ₀)), where θ₀ is the inverse-probability-weighted (IPW) estimate, g the
        augmented (AIPW) score and H the slope of the estimating equation (Chakrabortty and Dai, 2022).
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
        estimands: list[Any] = list(estimand) if isinstance(estimand, list | tuple) else [estimand]
        for wanted in estimands:
            _require_estimand(wanted)
        results = estimate_all(self._contents, estimands, arm, steps, paper_variance=variance == "paper")
        return results if isinstance(estimand, list | tuple) else results[0]

    @with_autograd
    def choose_labels(self, n: int, estimand: Estimand | None = None, seed: int = 0) -> pd.DataFrame:
        """Draw the n unlabeled rows to label next, favouring those that narrow an estimand's interval most.

        A row's overall probability of having a label, ρ = ρ₀ + (1 − ρ₀) q, is made proportional to |w| σ, with a
        floor (Neyman allocation). Here ρ₀ is its probability so far, q its probability in this draw, w its weight
        in the estimand and σ the spread of its residual. Label every chosen row, and give the probabilities to the
        next fit as ``labeling=``. That fit is valid for any estimand, however poorly σ was learned.

        Args:
            n: How many more rows to label.
            estimand: What the labels are for; by default the ATE, the mean, or a censored time's RMST. Its
                components count equally.
            seed: Fixes the draw.

        Returns:
            One row for each row of the data, then of the unlabeled table, with ``chosen`` and ``labeling`` (ρ).
            It has the tables' own index. If neither has more than the default one, the rows are numbered from 0
            through both, so the unlabeled table's part is ``plan.iloc[len(data):].set_axis(unlabeled.index)``.
            A warning says so if that table is a DataFrame, to which pandas would assign the wrong rows.
            Its ``attrs`` hold lists with an entry for each component: ``names``, the present 95% ``width``, the
            ``expected_width`` with these labels, the ``random_width`` with as many random ones, and the
            ``all_labeled_width`` with every row labeled. The last three are NaN for a quantile at a point mass.

        Example:
            >>> plan = fit.choose_labels(100)
            >>> int(plan["chosen"].sum()), len(plan) == fit.n_labeled + fit.n_unlabeled
            (100, True)
        """
        estimand = _default_estimand(self._contents) if estimand is None else estimand
        require_integer("n", n, 1)
        require_integer("seed", seed, 0)
        _require_estimand(estimand)
        plan = plan_labels(self._contents, int(n), estimand, int(seed))
        index = self._contents.study.index
        if index is not None:
            plan.index = index.at(plan.index.to_numpy())
        elif self._index_restarts:
            emit(warning_sentences([warning("plan_index_differs")]))
        return plan

    @with_autograd
    def predict(self, new_rows: Source, quantiles: float | Sequence[float] | None = None) -> pd.DataFrame:
        """Predict propensities, outcomes and individual effects τ(x) = E[Y | x, arm] − E[Y | x, control].

        Each is the average over the models of all folds and repeats. τ(x) is the mean effect among people with
        these covariates, if those hold every confounder and the outcome model is right. It has no interval.
        An unseen level, a newly missing value or one far outside the fitted range gives a warning. So do effects
        that vary although the outcome model predicts no better than a constant.

        Args:
            new_rows: Any table that :func:`torchss.fit` takes. It needs only the covariates.
            quantiles: Levels at which to give each arm's conditional quantiles too. They need an outcome model
                that knows the whole distribution, as the default does.

        Returns:
            A row for each new row, under any pandas index it has. The columns are ``propensity[arm]``, before
            clipping, ``outcome[arm]``, ``effect[arm]`` for each arm but the control, and ``quantile(q)[arm]``.
            Without a treatment they are ``outcome`` and ``quantile(q)``. ``attrs["notes"]`` says how the table
            was read.

        Example:
            >>> new_rows = torchss.datasets.simulate(20, 0, p=3).data
            >>> list(fit.predict(new_rows))
            ['propensity[0]', 'propensity[1]', 'outcome[0]', 'outcome[1]', 'effect[1]']
        """
        contents = self._contents
        if isinstance(new_rows, Mapping):
            new_rows = from_columns(new_rows, "the new rows")
        if isinstance(new_rows, pd.DataFrame):  # every row gets its answer, even one that looks like a total
            table = frame_table(new_rows, "the new rows")
        else:
            table = open_table(new_rows, "the new rows")
        levels = quantile_levels(quantiles, contents.fits, contents.settings.outcome_model)
        rows = NewRows(contents.study, table)
        # A new table's length is not known before it is read, so the fit's own choice of device stands.
        frame = predict_rows(contents.study, contents.fits, rows, levels, contents.device)
        frame.attrs = {"notes": [*table.notes, *event_lines(contents.study)]}
        emit(warning_sentences([*rows.findings(), *prediction_checks(contents.evidence(0))]))
        return frame.set_axis(new_rows.index) if isinstance(new_rows, pd.DataFrame) else frame

    def predictions(self, repeat: int = 0) -> pd.DataFrame:
        """Out-of-fold predictions for the labeled rows, under the data's own index.

        The columns are ``fold``, ``labeling`` (ρ), and for each arm ``propensity[arm]``, before clipping, and
        ``outcome[arm]``, the conditional mean. Without a treatment the last is ``outcome``. With
        surrogates, ``with_surrogates`` is the conditional mean given them too, under the row's own arm.
        For a censored time, these are means of the time up to the horizon.
        A row's ``position`` in the data, from 0, is the index if the data has only the default one, and otherwise
        the last column.
        """
        evidence = self._contents.evidence(repeat)
        columns = {"fold": evidence.fit.fold, "labeling": evidence.fit.labeling}
        for index, level in enumerate(self._contents.study.arms):
            if level is not None:
                columns[f"propensity[{level}]"] = evidence.fit.propensity[:, index]
            columns["outcome" if level is None else f"outcome[{level}]"] = evidence.means[:, index]
        if "with_surrogates" in evidence.fit.models:
            columns["with_surrogates"] = evidence.final_means[evidence.members]
        study = self._contents.study
        table = pd.DataFrame(columns, index=pd.Index(study.positions.copy(), name="position"))
        return under_index(table, study.index)

    def models(self, repeat: int = 0) -> dict[str, list[TrainedModel]]:
        """Each fold's trained model and training curve, by role.

        The roles are ``propensity`` unless it is known, ``outcome[arm]``, and with surrogates
        ``with_surrogates[arm]``. A propensity fitted on the unlabeled rows alone has one model.

        Example:
            >>> len(fit.models()["outcome[1]"])
            5
        """
        fit = self._contents.evidence(repeat).fit
        roles: dict[str, Any] = {}
        if (classifier := fit.models["propensity"].classifier) is not None:
            roles["propensity"] = classifier
        for role in fit.outcome_roles:
            for level, model in zip(self._contents.study.arms, fit.models[role], strict=True):
                learned = model.learned if isinstance(model, EventTimeModel) else model
                roles[role if level is None else f"{role}[{level}]"] = learned
        return {role: trained_models(model) for role, model in roles.items()}

    def diagnostics(self, repeat: int = 0) -> Diagnostics:
        """Overlap, balance, calibration, outcome fit, training curves, labeling and influence, for one split."""
        return Diagnostics(self._contents.evidence(repeat), self.warnings)

    def report(
        self,
        path: str | PathLike[str],
        estimands: Estimand | Result | Sequence[Estimand | Result] | None = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        row_level: bool = True,
        names: Mapping[str, str] | None = None,
    ) -> None:
        """Write one self-contained HTML page: the answer, a baseline table, a methods paragraph and diagnostics.

        Args:
            path: The file to write.
            estimands: Estimands, or results already computed from this fit. By default the ATE, or the mean.
            level: The confidence level.
            simultaneous: Whether each table's intervals and p-values hold jointly.
            row_level: False leaves out keys, row numbers, the values of single rows and figures of very few rows.
            names: What to call columns, such as ``{"sbp": "Systolic pressure"}``. By default they have the
                variable labels of a Stata or SPSS file, or else their own names.

        Example:
            >>> fit.report("report.html", [torchss.ATE(), torchss.QTE([0.25, 0.5, 0.75])])
        """
        check_writable(path)
        self._refuse_to_lose_labels(path)
        if not isinstance(names, Mapping | None):
            raise InputError(
                f"names must map columns to what to call them, as in {{'y': 'Cost'}}, not {names!r}."
            )
        labels = {str(column): str(name) for column, name in (names or {}).items() if name is not None}
        wanted = (
            list(estimands)
            if isinstance(estimands, Sequence)
            else [estimands or _default_estimand(self._contents)]
        )
        if not wanted:
            raise InputError("The list of estimands is empty. Give at least one, such as torchss.ATE().")
        if any(
            isinstance(item, Result) and unwrap(item)[1].fingerprint != self._contents.fingerprint
            for item in wanted
        ):
            raise InputError(
                "A result comes from another fit, which this report would misdescribe. Remove it."
            )
        computed = iter(self.estimate([item for item in wanted if not isinstance(item, Result)]))
        results = [item if isinstance(item, Result) else next(computed) for item in wanted]
        write_report(path, self._contents, results, level, simultaneous, row_level, labels)

    def save(self, path: str | PathLike[str], *, allow_pickle: bool = False) -> None:
        """Write the fit for :func:`torchss.load`, whole or not at all.

        The file holds row-level data: the labeled rows, the covariates of unlabeled ones, and the index.
        Protect it as you do the data.
        Learners that are not built in need ``allow_pickle=True``, here and when loading.
        """
        from torchss.storage.archive import write_fit

        self._refuse_to_lose_labels(path)
        write_fit(path, self._contents.study, self._contents.fits, self._contents.settings, allow_pickle)

    def _refuse_to_lose_labels(self, path: str | PathLike[str]) -> None:
        study = self._contents.study
        refuse_to_lose_labels(path, study.roles.key, list(study.label_columns.values()))

    def summary(self) -> str:
        """The data, the models and the validity checks, as text."""
        return "\n".join([*wrap(self._contents.description), *wrap(self.warnings, "Warning: ")])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return lines_html(self._contents.description) + warnings_html(self.warnings)


def _default_estimand(contents: Contents) -> Estimand:
    """The ATE. A censored time has no mean, so it takes the restricted mean, or the incidence by the horizon."""
    censoring = contents.study.censoring
    if censoring is None:
        return ATE()
    return summary_at(censoring.horizon, censoring.has_competing_events)


def _require_estimand(wanted: object) -> None:
    if not isinstance(wanted, Estimand):
        raise InputError(f"Expected an estimand such as torchss.ATE(), with parentheses, not {wanted!r}.")


@with_autograd
def plan_wave(fit: Fit, n: int, estimand: Estimand, seed: int) -> pd.DataFrame:
    """For the command: the plan of `Fit.choose_labels`, with each row's probability ``before`` the draw."""
    return plan_labels(contents_of(fit), n, estimand, seed, with_before=True)


def with_restarting_index(fit: Fit) -> Fit:
    """Mark a fit whose unlabeled DataFrame is not indexed as its plans will be."""
    fit._index_restarts = True
    return fit


def contents_of(fit: Fit) -> Contents:
    return fit._contents
