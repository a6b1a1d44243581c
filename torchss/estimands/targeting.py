"""The gain from targeting: treating the top of a ranking, against treating as many at random.

Over the budgets this is the Qini curve above its diagonal. At one budget it is the population average prescriptive
effect of Imai and Li (2023).
"""

from __future__ import annotations

import decimal
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding, InputError
from torchss.estimands.base import Equation, Estimand, Sample, as_numbers, minus_identity
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence
from torchss.estimands.subgroups import GroupCheck

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns
    from torchss.estimands.supplied import Cutoff

_CUTOFF_DIGITS = 6  # enough that rounding moves hardly any row across it

_THIN_BUDGET = Sentence(
    "thin_budget",
    "Too few labeled rows lie on one side of the cut-off for a budget of {at:g}: {rows:.0f} effective ones, so its "
    "interval may be too short. Choose a budget nearer 0.5, or label more rows.",
)
_FEW_EVENTS = Sentence(
    "few_events_in_budget",
    "The outcome hardly varies on the smaller side of the cut-off for a budget of {at:g}: all but {others} of its "
    "labeled rows have one value, so its interval is rough. Choose a budget nearer 0.5, or label more rows.",
)
_FEW_EVENTS_NOTE = Sentence(
    "few_events_in_budget",
    "On the smaller side of the cut-off for a budget of {at:g}, all but {others} of the labeled rows have one "
    "outcome. Its interval allows for that.",
)
_BUDGET_CHECK = GroupCheck(_THIN_BUDGET, _FEW_EVENTS, _FEW_EVENTS_NOTE)


class TargetingGain(Estimand):
    """What treating the top share b of a ranking adds to the mean outcome, over treating a random share b.

    The gain is E[(A − b) (Y(1) − Y(0))], where A is 1 in the top share. It is per row of the whole population, and
    higher outcomes are taken to be better. In each arm ψ = (A − b) (y − m) − θ, where m is the arm's mean outcome at
    the cut-off. That leaves the gain as it is, and brings the cut-off's sampling error into the variance.

    By default each treated arm ranks the rows by its own effect, as predicted by models that never saw them. The
    intervals are for the rankings that this fit made, and are widened as those of :class:`EffectGroups` are. The
    summary gives the cut-offs to apply to the effects from ``predict``. Ties are broken at random. The assumptions
    are those of :class:`ATE`, and the ranking need not be right.

    Args:
        budgets: The shares of the rows that can be treated, each between 0 and 1.
        by: A numeric or two-valued covariate to rank by instead, highest first. It must not have been made from
            this study's outcomes. ``"status=enrolled"`` puts that level first.

    Example:
        >>> fit.estimate(torchss.TargetingGain([0.2, 0.5])).names
        ('gain at 20%', 'gain at 50%')
    """

    profile = Profile(
        "targeting-gain",
        "the gain from treating the highest-ranked records rather than as many at random",
        flags=(
            Flag(
                "budgets", list[float], "SHARE", "the shares of the rows that can be treated", required=True
            ),
            Flag("by", str, "COLUMN", "a covariate to rank by, highest first", refers_to="covariate"),
        ),
    )
    needs_treatment = True
    response = "restricted"

    def __init__(self, budgets: float | Sequence[float], by: str | None = None) -> None:
        self.budgets = as_numbers(budgets, "budgets")
        for budget in self.budgets:
            if not 0 < budget < 1:
                raise InputError(
                    f"A budget is the share of the rows to treat, strictly between 0 and 1, not {budget:g}. Write "
                    "0.1 for 10%. With nobody or everybody treated, targeting gains nothing."
                )
        if by is not None and not isinstance(by, str):
            raise InputError(
                f"by takes the name of a covariate, not a {type(by).__name__}. Add your scores to the data as a "
                "column before the fit, and give its name."
            )
        self.by = by

    def equation(self, columns: Columns) -> Equation:
        """x holds A for each ranking and budget, and then m for each."""
        treated = columns.arms[1:]
        has_several_rankings = self.by is None and len(treated) > 1
        endings = [f" for {arm}" for arm in treated] if has_several_rankings else [""]
        budgets = self.budgets * len(endings)

        def excess(y: Tensor, x: Tensor) -> Tensor:
            in_top, mean_at_cutoff = x.chunk(2, dim=1)
            return (in_top - y.new_tensor(budgets)) * (y[:, None] - mean_at_cutoff)

        return Equation(
            psi=lambda y, x, theta: excess(y, x) - theta,
            names=[f"excess of the top {_percent(b)}{ending}" for ending in endings for b in self.budgets],
            start=lambda sample: sample.weight @ excess(sample.y, sample.x),
            supplied=columns.top_shares(self.budgets, self.by),
            start_is_root=True,
            smooth=True,
            jacobian=minus_identity,
            by_comparison=has_several_rankings,
            warnings=lambda sample: _thin_budgets(sample, budgets, columns.outcome_has_two_values),
            findings=columns.orientations([] if self.by is None else [self.by]),
        )

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return [f"gain at {_percent(budget)}" for budget in self.budgets]

    def curve(self) -> tuple[str, np.ndarray]:
        return "share of the rows treated", np.array(self.budgets)

    def describe(self, context: Context) -> Measure | None:
        """The words for the gain. One arm's parameter is only a part of it, and goes by its name."""
        if not context.is_effect:
            return None
        control, *treated = context.arms
        ranking = "predicted effect" if self.by is None else self.by
        arms = " or ".join(map(str, treated))
        cutoffs = context.cutoffs
        if self.by is not None:  # the one ranking serves every arm
            cutoffs = cutoffs * len(treated)
        return Measure(
            context.mean,
            quantities=(context.mean,) * len(self.budgets),
            question=(
                f"How does giving {context.treatment} = {arms} to the rows with the highest {ranking}, rather than "
                f"to as many at random, change {context.mean}?"
            ),
            openings=tuple(
                f"With {context.treatment} = {arm} for the top {_percent(budget)} rather than for a random "
                f"{_percent(budget)}, and {control} for the rest, {context.mean} over all rows"
                for arm in treated
                for budget in self.budgets
            ),
            notes=(
                f"A gain is what treating the top share, rather than as many rows at random, adds to {context.mean} "
                f"over all rows. Higher values of {context.outcome} are taken to be better.",
                *self._ranking_notes(context),
            ),
            details={
                "budget": tuple(self.budgets) * len(treated),
                "cutoff": tuple(cutoff.value for cutoff in cutoffs),
                "share_at_cutoff": tuple(cutoff.tied_share for cutoff in cutoffs),
            },
            axis=f"gain in {context.mean}",
            zero_at=(0.0, 1.0),
        )

    def _ranking_notes(self, context: Context) -> list[str]:
        """How the rows were ranked, and the cut-offs that apply the rule."""
        if self.by is not None:
            return [
                f"Rows were ranked by {self.by}, highest first, with ties broken at random.",
                f"Treat the rows whose {self.by} is {self._rules(context.cutoffs)}.",
            ]
        treated = context.arms[1:]
        effect = "the predicted effect" if len(treated) == 1 else "each arm's own predicted effect"
        notes = [
            f"Rows were ranked by {effect}, highest first, from models that never saw them. The intervals are for "
            "this fit's ranking, and are widened for its noise."
        ]
        size = len(self.budgets)
        for index, arm in enumerate(treated):
            rules = self._rules(context.cutoffs[index * size : (index + 1) * size])
            notes.append(
                f"Give {context.treatment} = {arm} to the rows whose effect[{arm}] from predict is {rules}."
            )
        return notes

    def _rules(self, cutoffs: Sequence[Cutoff]) -> str:
        """One ranking's cut-offs in words, budget by budget."""
        rules = []
        for budget, cutoff in zip(self.budgets, cutoffs, strict=True):
            value = self._as_text(cutoff.value)
            rule = f"at least {value}"
            if cutoff.tied_share < 1:
                rule = f"above {value}, and a random {100 * cutoff.tied_share:.3g}% of those at {value},"
            rules.append(f"{rule} for a budget of {_percent(budget)}")
        return "; ".join(rules)

    def _as_text(self, cutoff: float) -> str:
        """A covariate's value exactly. A predicted effect is rounded down, so that the rows at it still pass."""
        if self.by is not None:
            return np.format_float_positional(cutoff, trim="-")
        rounded = decimal.Context(_CUTOFF_DIGITS, decimal.ROUND_FLOOR).create_decimal(cutoff)
        return f"{float(rounded):g}"


def _thin_budgets(sample: Sample, budgets: Sequence[float], has_two_values: bool) -> list[Finding]:
    """The smaller side of a cut-off carries most of the variance, so it needs as many rows as a subgroup does."""
    in_top, _ = sample.x.chunk(2, dim=1)
    findings = []
    for budget, members in zip(budgets, in_top.T, strict=True):
        side = members if budget <= 0.5 else 1 - members
        weight = sample.weight * side
        rows = float((weight.sum().square() / weight.square().sum()).nan_to_num())
        findings += _BUDGET_CHECK.findings(budget, rows, sample.y[side > 0], has_two_values)
    return findings


def _percent(share: float) -> str:
    return f"{share * 100:g}%"
