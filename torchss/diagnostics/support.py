"""Checks of support: whether the labeled rows carry enough information for an estimand.

They cover overlap (positivity), the effective sample size, rare events and dominant rows. Unlike the other checks
they depend on the estimand, since the ATT, for one, needs no treated rows where only controls are found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.censoring import FEWEST_EVENTS
from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, note, warning
from torchss.nuisance.clipping import MOST_CLIPPED_SHARE

_SMALLEST_EFFECTIVE_SIZE = 20  # below it, an arm's skewness cannot be estimated well enough to correct for
_FEWEST_CLUSTERS = 20  # the same, for clusters
_LARGEST_INFLUENCE = 0.5  # of the variance: one row then outweighs all the others
_LARGEST_CLIPPING_COST = 0.1  # of an arm's variance, which is 5% of its interval's width
_POOR_OVERLAP_SHARE = 0.05  # of the labeled rows; with more clipped, overlap is poor whatever it costs


@dataclass(frozen=True)
class Scope:
    """What an estimand asks of the labeled rows."""

    arms: Sequence[int]  # those whose potential outcomes it needs
    tilt: np.ndarray | float = 1.0  # P(population | x)
    averages_outcome: bool = True  # as a mean does, and a quantile does not
    are_risks: bool = False  # whether its parameters are probabilities, whatever the outcome


def support_checks(evidence: Evidence, scope: Scope | None = None) -> list[Finding]:
    """The findings for one estimand, by default the means of all arms over everyone."""
    if scope is None:
        scope = Scope(range(len(evidence.study.arms)))
    return [
        *_check_overlap(evidence, scope),
        *_check_sample_size(evidence, scope),
        *_check_events(evidence, scope),
        *_check_influence(evidence, scope),
    ]


def _weights(evidence: Evidence, scope: Scope) -> np.ndarray:
    """(n, arms of the scope) IPW weights for the scope's population, summing to 1 in each arm."""
    weights = evidence.arm_weights[:, scope.arms] * np.reshape(scope.tilt, (-1, 1))
    return weights / weights.sum(axis=0)


def _sizes(evidence: Evidence, scope: Scope) -> dict[object, float]:
    """Kish's effective sample size, (Σ w)² / Σ w², by treatment value."""
    sizes = 1 / np.square(_weights(evidence, scope)).sum(axis=0)
    return {evidence.study.arms[arm]: size for arm, size in zip(scope.arms, sizes.tolist(), strict=True)}


def _check_overlap(evidence: Evidence, scope: Scope) -> Iterator[Finding]:
    """Warn if many rows could hardly have received an arm, or if those few that could not matter to the estimate."""
    if len(evidence.study.arms) == 1:
        return
    fit = evidence.fit
    # Clipping matters where it lowers a large weight, tilt / π.
    below = (fit.propensity < fit.floor * np.reshape(scope.tilt, (-1, 1)))[:, scope.arms]
    clipped = int(below.any(axis=1).sum())
    counts = {"clipped": clipped, "rows": len(below), "floor": float(fit.floor.max())}
    yield note("overlap", **counts)
    if clipped > _POOR_OVERLAP_SHARE * len(below) or _clipping_matters(evidence, scope, below):
        ways_out = ["ATO", "TrimmedATE"]
        # The ATT is a way out only if the rare arm is a treated one, and the ATU only if it is the control.
        is_for_everyone = np.ndim(scope.tilt) == 0
        if is_for_everyone and (fit.propensity[:, 0] >= fit.floor[0]).all():
            ways_out.insert(0, "ATT")
        if is_for_everyone and (fit.propensity[:, 1:] >= fit.floor[1:]).all():
            ways_out.insert(0, "ATU")
        yield warning(
            "poor_overlap",
            **counts,
            sizes=_sizes(evidence, scope),
            share=MOST_CLIPPED_SHARE,
            ways_out=ways_out,
        )


def _clipping_matters(evidence: Evidence, scope: Scope, below: np.ndarray) -> bool:
    """Whether the rows with a clipped propensity, (n, arms of the scope), add much to some arm's variance.

    In units of the residual variance, an arm's mean has variance Σ w². The k clipped rows that received the arm add
    their w², and the extrapolation allowance adds s² / (k + 1), where s is the share of the population clipped.
    """
    squares = np.square(_weights(evidence, scope))
    population = evidence.base_weight * scope.tilt
    share = population @ below / population.sum()
    n_seen = (below & evidence.members[:, scope.arms]).sum(axis=0)
    added = np.where(below, squares, 0).sum(axis=0) + share**2 / (n_seen + 1)
    return bool((added > _LARGEST_CLIPPING_COST * squares.sum(axis=0)).any())


def _allows_for_unseen_events(evidence: Evidence, scope: Scope) -> bool:
    """Whether the interval holds however few the events or errors are, as it does when their size is known."""
    return evidence.is_two_valued or scope.are_risks


def _check_sample_size(evidence: Evidence, scope: Scope) -> Iterator[Finding]:
    """Warn if an arm has few effective rows, or the labeled rows are in few clusters."""
    study = evidence.study
    sizes = _sizes(evidence, scope)
    yield note("effective_size", sizes=sizes)
    if min(sizes.values()) < _SMALLEST_EFFECTIVE_SIZE:
        yield warning("small_sample", sizes=sizes)
    n_clusters = len(np.unique(study.labeled.cluster))
    if study.n_clusters and n_clusters < _FEWEST_CLUSTERS:
        yield warning("few_clusters", clusters=n_clusters, wanted=_FEWEST_CLUSTERS)


def _check_events(evidence: Evidence, scope: Scope) -> Iterator[Finding]:
    """Find each arm in which few outcomes differ from the commonest one, or few censored times end in the event."""
    censoring = evidence.study.censoring
    if censoring is not None:
        n_events = censoring.has_event(evidence.study.labeled) @ evidence.members.astype(int)
        for arm in scope.arms:
            if n_events[arm] < FEWEST_EVENTS:
                yield warning("few_by_horizon", arm=evidence.study.arms[arm], n=int(n_events[arm]))
        return
    for arm in scope.arms:
        values, counts = np.unique(evidence.study.labeled.y[evidence.members[:, arm]], return_counts=True)
        others = int(counts.sum() - counts.max())
        if others >= FEWEST_EVENTS:
            continue
        found = {"arm": evidence.study.arms[arm], "others": others, "value": float(values[counts.argmax()])}
        if _allows_for_unseen_events(evidence, scope):
            yield note("few_events_allowed_for", **found)
        else:
            yield warning("few_events", **found)


def _check_influence(evidence: Evidence, scope: Scope) -> Iterator[Finding]:
    """Whether one row's weighted residual makes up most of the variance."""
    squares = np.square(_weights(evidence, scope).sum(axis=1) * evidence.final_residuals)
    if scope.averages_outcome and squares.max() > _LARGEST_INFLUENCE * squares.sum():
        row = int(evidence.study.positions[squares.argmax()]) + 1
        share = float(squares.max() / squares.sum())
        if _allows_for_unseen_events(evidence, scope):
            yield note("dominant_event", share=share)
        else:
            yield warning("dominant_row", row=row, share=share)
