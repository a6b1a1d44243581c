"""Means and effects within groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchss.errors import Finding, InputError, require_integer, warning
from torchss.estimands.base import Equation, Estimand, Sample, as_numbers
from torchss.estimands.columns import MAX_GROUPS, Columns, PredictedRank

_FEWEST_ROWS = 15  # effective, per group and arm, for a normal interval
_FEWEST_EVENTS = 5  # the usual rule for a normal approximation to a count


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

    def __init__(self, by: str, cuts: Sequence[float] | None = None) -> None:
        self.by = by
        self.cuts = None if cuts is None else np.unique(as_numbers(cuts, "cuts")).tolist()

    def equation(self, columns: Columns) -> Equation:
        names, membership = columns.groups(self.by, self.cuts)
        return replace(_group_means(names, columns), features=membership)


class EffectGroups(Estimand):
    """Average effects in equally large groups, ordered by the effect that the outcome model predicts for each row.

    ψ_g = 1{G = g} (y − θ_g), where a row's group G comes from models that never saw it (Chernozhukov, Demirer, Duflo
    and Fernández-Val, 2025). The intervals are for the groups that this fit made, and hold however poor the ranking
    is. The summary tests whether the effect rises across them. With several treated arms, rows are ranked by their
    mean effect. The assumptions are those of :class:`ATE`.

    Example:
        >>> fit.estimate(torchss.EffectGroups(3)).names
        ('group 1 (lowest)', 'group 2', 'group 3 (highest)')
    """

    needs_treatment = True

    def __init__(self, n_groups: int = 4) -> None:
        require_integer("n_groups", n_groups, 2)
        if n_groups > MAX_GROUPS:
            raise InputError(f"n_groups must be at most {MAX_GROUPS}, not {n_groups}.")
        self.n_groups = int(n_groups)

    def equation(self, columns: Columns) -> Equation:
        ends = {1: " (lowest)", self.n_groups: " (highest)"}
        names = [f"group {rank}{ends.get(rank, '')}" for rank in range(1, self.n_groups + 1)]
        return replace(_group_means(names, columns), supplied=PredictedRank(self.n_groups))


def _group_means(names: Sequence[str], columns: Columns) -> Equation:
    """ψ's x holds the groups' indicators."""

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
            if size < _FEWEST_ROWS:
                findings.append(warning("small_group", at=name, rows=size))
            elif (others := _unlike_the_mode(sample.y[members > 0])) < _FEWEST_EVENTS:
                findings.append(warning("few_events_in_group", at=name, others=others))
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


def _unlike_the_mode(y: Tensor) -> int:
    return len(y) - int(y.unique(return_counts=True)[1].max())
