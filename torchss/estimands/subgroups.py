"""Group average treatment effects: in groups of a covariate, or sorted by the predicted effect (GATES)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding, InputError, require_integer
from torchss.estimands.base import Equation, Estimand, Sample, as_numbers
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns
    from torchss.estimands.supplied import RankGroups

_FEWEST_GROUP_ROWS = 15  # effective, per group and arm, for a normal interval
_FEWEST_GROUP_EVENTS = 5  # the usual rule for a normal approximation to a count

_SMALL_GROUP = Sentence(
    "small_group",
    "The group {at!r} is small: with {rows:.0f} effective labeled rows its interval may be too short. Merge it with "
    "another group, or label more of its rows.",
)
_FEW_EVENTS = Sentence(
    "few_events_in_group",
    "The outcome hardly varies in the group {at!r}: all but {others} of its labeled rows have one value, so its "
    "interval is rough. Merge it with another group, or label more of its rows.",
)
_FEW_EVENTS_NOTE = Sentence(
    "few_events_in_group",
    "In the group {at!r}, all but {others} of the labeled rows have one outcome. Its interval allows for that.",
)
_RANKED_BY_ARM = Sentence(
    "ranked_by_arm", "Rows were ranked by the predicted effect of {ranked}, and every arm uses those groups."
)
_RANKED_BY_MEAN = Sentence(
    "ranked_by_mean_effect",
    "Rows were ranked by the mean predicted effect of the treated arms ({ranked}), in which effects that run "
    "opposite ways cancel. To rank by one arm's effect, name it, as in EffectGroups(arm={first!r}) (--arm).",
)


@dataclass(frozen=True)
class GroupCheck:
    """Whether a group of labeled rows can support a normal interval, in the words of one estimand."""

    few_rows: Sentence
    few_events: Sentence
    few_events_allowed_for: Sentence  # the interval of a two-valued outcome allows for them

    def findings(self, at: object, effective_rows: float, y: Tensor, has_two_values: bool) -> list[Finding]:
        if effective_rows < _FEWEST_GROUP_ROWS:
            return [self.few_rows.warning(at=at, rows=effective_rows)]
        others = _count_unlike_the_mode(y)
        if others >= _FEWEST_GROUP_EVENTS:
            return []
        if has_two_values:
            return [self.few_events_allowed_for.note(at=at, others=others)]
        return [self.few_events.warning(at=at, others=others)]


_GROUP_CHECK = GroupCheck(_SMALL_GROUP, _FEW_EVENTS, _FEW_EVENTS_NOTE)


class Subgroups(Estimand):
    """The mean of each potential outcome within groups of one covariate: ψ_g = 1{G = g} (y − θ_g).

    The difference between arms is each group's average effect. The assumptions of :class:`ATE` must hold in
    every group. Use simultaneous intervals when you look across groups.

    Args:
        by: A covariate with categories or few values, or any numeric one together with ``cuts``.
        cuts: Boundaries between groups. Each belongs to the group above it.

    Example:
        >>> fit.estimate(torchss.Subgroups("x1", cuts=[0])).names
        ('x1 < 0', 'x1 >= 0')
    """

    profile = Profile(
        "subgroups",
        "means within subgroups",
        flags=(
            Flag(
                "by", str, "COLUMN", "the covariate that defines them", required=True, refers_to="covariate"
            ),
            Flag("cuts", list[float], "X", "the boundaries between groups of a numeric covariate"),
        ),
    )
    response = "restricted"

    def __init__(self, by: str, cuts: Sequence[float] | None = None) -> None:
        self.by = by
        self.cuts = None if cuts is None else np.unique(as_numbers(cuts, "cuts")).tolist()

    def equation(self, columns: Columns) -> Equation:
        names, membership = columns.groups(self.by, self.cuts)
        return replace(_group_means(names, columns), features=membership)

    def describe(self, context: Context) -> Measure:
        quantities = tuple(f"{context.mean} where {name}" for name in context.parameters)
        return Measure(f"{context.mean} in each subgroup", quantities, crude="average", is_grouped=True)


class EffectGroups(Estimand):
    """Average effects in equally large groups, ordered by the effect that the outcome model predicts for each row.

    ψ_g = 1{G = g} (y − θ_g), where a row's group G comes from models that never saw it (Chernozhukov, Demirer, Duflo
    and Fernández-Val, 2025). The intervals are for the groups that this fit made, and hold however poor the ranking
    is. The summary tests whether the effect rises across them. The assumptions are those of :class:`ATE`.

    Args:
        n_groups: How many groups to make.
        arm: The treated arm whose predicted effect ranks the rows. By default several treated arms share one
            ranking, by their mean effect, which hides effects that run opposite ways.

    Example:
        >>> fit.estimate(torchss.EffectGroups(3)).names
        ('group 1 (lowest)', 'group 2', 'group 3 (highest)')
    """

    profile = Profile(
        "effect-groups",
        "average effects by group of out-of-fold predicted effect",
        flags=(
            Flag("n_groups", int, "N", "how many", default=4),
            Flag("arm", str, "VALUE", "the treated arm whose predicted effect ranks the rows"),
        ),
    )
    needs_treatment = True
    response = "restricted"

    def __init__(self, n_groups: int = 4, arm: Hashable = None) -> None:
        from torchss.estimands.columns import MAX_GROUPS

        require_integer("n_groups", n_groups, 2)
        if n_groups > MAX_GROUPS:
            raise InputError(f"n_groups must be at most {MAX_GROUPS}, not {n_groups}.")
        self.n_groups = int(n_groups)
        self.arm = arm

    def equation(self, columns: Columns) -> Equation:
        ends = {1: " (lowest)", self.n_groups: " (highest)"}
        names = [f"group {rank}{ends.get(rank, '')}" for rank in range(1, self.n_groups + 1)]
        groups = columns.predicted_groups(self.n_groups, self.arm)
        return replace(_group_means(names, columns), supplied=groups, findings=_ranking_notes(groups))

    def describe(self, context: Context) -> Measure:
        quantities = tuple(f"{context.mean} in {name}" for name in context.parameters)
        return Measure(f"{context.mean} by group of predicted effect", quantities, is_grouped=True)


def _ranking_notes(groups: RankGroups) -> list[Finding]:
    """How the rows were ranked, where several treated arms leave a choice."""
    if groups.is_by_one_of_several:
        return [_RANKED_BY_ARM.note(ranked=groups.levels[0])]
    if len(groups.levels) > 1:
        return [_RANKED_BY_MEAN.note(ranked=list(groups.levels), first=groups.levels[0])]
    return []


def _group_means(names: Sequence[str], columns: Columns) -> Equation:
    """ψ_g = x_g (y − θ_g), where x holds the groups' indicators."""

    def start(sample: Sample) -> Tensor:
        for name, count in zip(names, sample.x.sum(0).tolist(), strict=True):
            if count < 2:
                raise InputError(
                    f"The group {name!r} has {count:.0f} labeled rows in one arm, too few for an interval. "
                    "Merge it with another group, or label more of its rows."
                )
        return (sample.weight * sample.y) @ sample.x / (sample.weight @ sample.x)

    def warnings(sample: Sample) -> list[Finding]:
        sizes = (sample.weight @ sample.x).square() / (sample.weight.square() @ sample.x)
        findings = []
        for name, size, members in zip(names, sizes.tolist(), sample.x.T, strict=True):
            findings += _GROUP_CHECK.findings(
                name, size, sample.y[members > 0], columns.outcome_has_two_values
            )
        return findings

    return Equation(
        psi=lambda y, x, theta: x * (y[:, None] - theta),
        names=names,
        start=start,
        start_is_root=True,
        smooth=True,
        warnings=warnings,
        are_risks=columns.outcome_is_event,
    )


def _count_unlike_the_mode(y: Tensor) -> int:
    """How many outcomes differ from the commonest one: for a rare event, the number of events."""
    _, counts = y.unique(return_counts=True)
    return len(y) - int(counts.max())
