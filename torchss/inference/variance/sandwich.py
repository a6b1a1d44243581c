"""The sandwich estimator of the covariance, bread · meat · breadᵀ (Huber, 1967; Stefanski and Boos, 2002).

The bread is H⁻¹, the inverse slope of the estimating equation. The meat is the covariance of the mean score. Beside
the covariance, this module records how it is spread over rows and clusters, which the intervals and the planner need.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchss.data.censoring import FEWEST_EVENTS
from torchss.data.study import Study
from torchss.errors import EstimationError
from torchss.inference.blocks import Block, Split
from torchss.inference.score.terms import Score
from torchss.inference.solve.one_step import LastStep, ScoreSystem
from torchss.inference.solve.start import Start
from torchss.inference.solve.sums import Summands, Sums
from torchss.inference.solve.weighted import solve
from torchss.inference.variance.estimate import JointEstimate, VarianceComponents
from torchss.nuisance.clipping import MOST_CLIPPED_SHARE


def bread_of(jacobian: Tensor) -> Tensor:
    """(d, d) H⁻¹."""
    return solve(jacobian, torch.eye(len(jacobian)).to(jacobian))


def meat_of(sums: Sums, mass: Tensor, clustered: bool) -> Tensor:
    """(D, D) the covariance of the mean score: Σ G Gᵀ / (Σ u m)².

    G is u (g − ḡ) for a row, or its total over a cluster (Liang and Zeger, 1986). The mass Σ u m is the size of the
    population.
    """
    if clustered:
        totals = sums.cluster_totals()
        return totals.T @ totals / mass.outer(mass)
    return sums.row_scatter() / mass.outer(mass)


def sandwich(bread: Tensor, meat: Tensor) -> np.ndarray:
    """(D, D) bread · meat · breadᵀ, made exactly symmetric."""
    cov = (bread @ meat @ bread.T).cpu().numpy()
    return (cov + cov.T) / 2


def joint_estimate(system: ScoreSystem, last_step: LastStep) -> JointEstimate:
    """The parameters of a solved system, with their covariance and its components."""
    study = system.split.study
    labeled = system.split.labeled
    sums = last_step.sums
    breads = [bread_of(jacobian) for jacobian in last_step.jacobians]
    bread = torch.block_diag(*breads)
    by_score = zip(system.starts, system.scores, system.thetas, strict=True)
    allowance = torch.block_diag(*(extrapolation_allowance(*each, system.split) for each in by_score))

    def covariance(part: Sums, clustered: bool) -> np.ndarray:
        cov = sandwich(bread, meat_of(part, sums.mass, clustered) + allowance)
        if not clustered:
            return cov
        n_clusters = len(np.unique(study.labeled.cluster))
        return cov * n_clusters / (n_clusters - 1)  # the usual correction for few clusters

    clustered = study.n_clusters > 0
    theta = torch.cat(system.thetas).cpu().numpy()
    cov = covariance(sums, clustered)
    if not (np.isfinite(theta).all() and np.isfinite(cov).all()):
        raise EstimationError(
            "The estimate or its variance overflowed: psi or H⁻¹ is too large near the solution. Check psi, "
            "look for extreme values, or give the outcome a smaller unit."
        )

    slope = -(bread / sums.mass).T  # from u g to the error of θ
    labeled_terms = replace(system.summands.without_jacobians(), labeled_terms_only=True)
    (labeled_sums,) = labeled_terms.over(labeled)
    labeled_scores = torch.cat([labeled_terms.weighted_scores(block) for block in labeled])
    row_leverage = _row_leverage(system, breads)
    unit_scores, unit_leverage = _by_unit(system, sums, row_leverage)
    components = VarianceComponents(
        labeled_cov=covariance(labeled_sums, clustered),
        row_cov=covariance(sums, clustered=False),
        row_labeled_cov=covariance(labeled_sums, clustered=False),
        influence=(unit_scores @ slope).cpu().numpy(),
        leverage=unit_leverage.cpu().numpy(),
        labeled_influence=(labeled_scores @ slope).cpu().numpy(),
        possible_influence=(_possible_scores(system, labeled_terms) @ slope).cpu().numpy(),
        label_is_outcome=not _guesses_the_arm(system),
    )
    return JointEstimate(theta, cov, components, slope=slope.cpu().numpy())


def _possible_outcomes(study: Study, are_risks: bool) -> list[float]:
    """The outcomes at which ψ is most extreme, if they are known whatever the sample has missed."""
    if study.censoring is not None:
        # With enough events the variance speaks for itself, but with none a restricted mean's is zero.
        has_event = study.censoring.has_event(study.labeled)
        n_events = np.bincount(study.labeled.arm, has_event, minlength=len(study.arms))
        if are_risks or n_events.min() < FEWEST_EVENTS:
            return [0.0, float(np.nextafter(study.censoring.horizon, np.inf))]
        return []
    values = np.unique(study.labeled.y).tolist()
    if len(values) == 2:
        return values
    if are_risks:  # ψ reads only on which side of a point the outcome lies
        return [-np.inf, np.inf]
    return []


def _guesses_the_arm(system: ScoreSystem) -> bool:
    """Whether the terms that need a label correct a guess at the treatment."""
    split = system.split
    return split.nuisances.seen_share == 0 and system.scores[0].guess(split.labeled[0]) is not None


def _under_each_label(system: ScoreSystem) -> list[list[Block]]:
    """The labeled blocks under each label that is possible: an outcome, an arm, or a pair of them."""
    split = system.split
    versions = [split.labeled]
    guesses_the_arm = _guesses_the_arm(system)
    if guesses_the_arm:
        arms = range(len(split.study.arms))
        versions = [[block.moved_to(arm) for block in split.labeled] for arm in arms]
    if guesses_the_arm and split.nuisances.outcome_is_everywhere:
        return versions
    outcomes = _possible_outcomes(split.study, system.scores[0].equation.are_risks)
    return [[block.with_outcome(outcome) for block in blocks] for blocks in versions for outcome in outcomes]


def _possible_scores(system: ScoreSystem, labeled_terms: Summands) -> Tensor:
    """(labels, labeled rows, D) the terms that need a label, had every row had each possible one."""
    study = system.split.study
    scores = []
    for blocks in _under_each_label(system):
        scores.append(torch.cat([labeled_terms.weighted_scores(block) for block in blocks]))
    # A user's ψ may not be defined at a time of zero.
    if scores and all(score.isfinite().all() for score in scores):
        return torch.stack(scores)
    theta = torch.cat(system.thetas)
    return theta.new_zeros(0, len(study.labeled), len(theta))


def _by_unit(system: ScoreSystem, sums: Sums, row_leverage: Tensor) -> tuple[Tensor, Tensor]:
    """(units, D) centred scores and leverages. A unit is a cluster, or else a labeled row."""
    labeled = system.split.labeled
    if system.split.study.n_clusters:
        totals = sums.cluster_totals()
        cluster = torch.cat([block.cluster for block in labeled])
        return totals, torch.zeros_like(totals).index_add_(0, cluster, row_leverage)
    summands = system.summands.without_jacobians()
    centred = [summands.weighted_scores(block) - block.weight[:, None] * sums.mean for block in labeled]
    return torch.cat(centred), row_leverage


def _row_leverage(system: ScoreSystem, breads: Sequence[Tensor]) -> Tensor:
    """(labeled rows, D): each row's share of how far the outcomes can move each parameter, whatever they were.

    A row's reach is its weight times |H⁻¹ (ψ at the largest outcome − ψ at the smallest)|. For a mean the share is
    the row's normalized weight, as is the leverage of weighted least squares.
    """
    arm = torch.cat([block.arm for block in system.split.labeled])
    by_score = []
    for start, theta, bread in zip(system.starts, system.thetas, breads, strict=True):
        sample = start.target.labeled_rows(system.split, start.argument)
        reach = (start.chord.rise(sample.x, theta) @ bread.T).abs().nan_to_num()
        reach = torch.where(reach.sum(0) > 0, reach, 1)  # for a parameter that no outcome moves
        reach = sample.weight[:, None] * reach
        in_arm = (arm == start.target.arm).nonzero()[:, 0]
        leverage = reach.new_zeros(len(arm), len(theta))
        by_score.append(leverage.index_copy_(0, in_arm, reach / reach.sum(0)))
    return torch.cat(by_score, dim=1)


def extrapolation_allowance(start: Start, score: Score, theta: Tensor, split: Split) -> Tensor:
    """(d, d) s² Σ / (k + 1), to add to the meat for the rows that an arm all but never reaches.

    There the estimate is the outcome model's extrapolation, and the usual variance, which adds up the residuals that
    were seen, knows nothing of its error. The region's mean residual is taken to be as uncertain as a mean of k + 1
    residuals. Here k is the number of the arm's labeled rows in the region, s its share of the population, and Σ the
    arm's mean square of ψ − φ. For a subgroup, all three are those of the subgroup. This is our own rough
    allowance, and no guarantee.
    """
    target = score.target
    labeled = split.labeled
    floor = split.nuisances.fit.floor[target.arm]
    is_clipped = torch.cat([block.raw_propensity[:, target.arm] < floor for block in labeled])
    divides_by_propensity = target.among != target.arm and target.tilt is None
    if not divides_by_propensity or is_clipped.sum() <= MOST_CLIPPED_SHARE * len(is_clipped):
        return theta.new_zeros(len(theta), len(theta))

    arm = torch.cat([block.arm for block in labeled])
    in_arm = arm == target.arm
    population = torch.cat([block.weight / block.labeling for block in labeled])
    if target.among is not None:
        population = torch.where(arm == target.among, population, 0)
    population = population / population.sum()

    # A component speaks of the rows on which the outcome moves it, such as those of its subgroup.
    x = torch.cat([score.argument.observed(block) for block in labeled])
    counts = start.chord.rise(x, theta) != 0  # (rows, d)
    counts = (counts | ~counts[in_arm].any(dim=0)).to(theta)
    share = population[is_clipped] @ counts[is_clipped]
    n_seen = counts[is_clipped & in_arm].sum(dim=0)
    arm_weight = target.labeled_rows(split, score.argument).weight
    scale = share / ((n_seen + 1) * (arm_weight @ counts[in_arm])).sqrt()

    role = score.roles[-1]  # what the surrogates tell is seen on the region's unlabeled rows too
    residuals = torch.cat([score.psi(block, theta) - score.phi(block, theta, role) for block in labeled])
    residuals = residuals[in_arm]
    return scale.outer(scale) * (residuals.T @ (arm_weight[:, None] * residuals))
