"""The bias scale σν, which bounds the omitted-variable bias of a contrast of means.

σ² = E(Y − m)² is the outcome's residual variance, and needs labels. ν² = E α² is the mean square of the contrast's
Riesz representer α, its signed IPW weights: for the ATE, α = T / π − (1 − T) / (1 − π). That needs only treatments.
It is estimated by the mean of 2 M(α) − α², where M(α) is the contrast applied to α, which is unmoved by small errors
in the propensity (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short").
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchss.inference.blocks import Block, Split, propensity_overfits
from torchss.inference.score.target import Target
from torchss.inference.variance.influence import Solved, sampled_blocks

# ν² is at least 1/P(treated) + 1/P(control). An estimate under this share of that is more than noise.
_LEAST_SHARE = 0.8


@dataclass(frozen=True)
class BiasScale:
    """The estimates of d effects, and the scale of the bias that confounding could give each."""

    theta: np.ndarray  # (d,)
    sigma2: float
    nu2: np.ndarray  # (d,)
    scale: np.ndarray  # (d,) σν
    cov: np.ndarray  # (d, 2, 2) of theta and scale
    unsteady: bool  # whether extreme propensities pulled the debiased ν² below what is possible


def bias_scale(splits: Sequence[Solved], gradient: np.ndarray, with_unlabeled: bool) -> BiasScale:
    """The bias scale of the contrasts whose (d, D) weights on the arms' means are `gradient`.

    It is pooled as estimates are: the mean over splits, with the spread between them added to the covariance.
    """
    parts = [_of_split(solved, gradient, with_unlabeled) for solved in splits]
    points = np.array([np.column_stack([part.theta, part.scale]) for part in parts])  # (splits, d, 2)
    center = points.mean(axis=0)
    between = np.einsum("sdi,sdj->dij", points - center, points - center) / len(parts)
    return BiasScale(
        theta=center[:, 0],
        sigma2=float(np.mean([part.sigma2 for part in parts])),
        nu2=np.mean([part.nu2 for part in parts], axis=0),
        scale=center[:, 1],
        cov=np.mean([part.cov for part in parts], axis=0) + between,
        unsteady=any(part.unsteady for part in parts),
    )


def can_use_unlabeled(splits: Sequence[Solved]) -> bool:
    """Whether unlabeled rows can estimate ν². They need treatments, and a propensity as good as held out."""
    for solved in splits:
        split = solved.system.split
        if not (split.pilot and split.nuisances.seen_share):
            return False
        if np.isnan(split.study.unlabeled.sample.known_propensity).any():
            return False
        if propensity_overfits(split, split.pilot):
            return False
    return True


def _of_split(solved: Solved, gradient: np.ndarray, with_unlabeled: bool) -> BiasScale:
    """σ², ν² and their product's root in one split, with its error by the delta method."""
    split = solved.system.split
    study = split.study
    labeled = study.labeled
    targets = [score.target for score in solved.system.scores]
    blocks = list(split.labeled)
    if with_unlabeled:
        blocks += sampled_blocks(split)
    share = _row_shares(split, blocks, with_unlabeled)
    nu2_terms, unsteady = _nu2_terms(blocks, share, targets, gradient)
    nu2 = share @ nu2_terms

    label_share = _row_shares(split, split.labeled, with_unlabeled=False)
    predicted = split.means()[np.arange(len(labeled)), labeled.arm]
    squared_residuals = np.square(labeled.y - predicted)
    sigma2 = float(label_share @ squared_residuals)

    # Each row adds (σ² δν² + ν² δσ²) / (2 σν) to the error of σν. The labeled rows come first.
    scale = np.sqrt(sigma2 * nu2)
    scale_errors = sigma2 * share[:, None] * (nu2_terms - nu2)
    scale_errors[: len(labeled)] += np.outer(label_share * (squared_residuals - sigma2), nu2)
    scale_errors /= 2 * np.where(scale > 0, scale, np.inf)
    cov = _covariance(solved, blocks, gradient, scale_errors)
    return BiasScale(gradient @ solved.joint.theta, sigma2, nu2, scale, cov, unsteady)


def _row_shares(split: Split, blocks: Sequence[Block], with_unlabeled: bool) -> np.ndarray:
    """(rows,) weights that sum to 1, of all rows with a treatment or else of the labeled rows alone."""
    unlabeled = split.study.unlabeled
    weights = []
    for block in blocks:
        if with_unlabeled:
            weight = block.weight * block.treatment_seen
            if split.shards and not block.is_labeled:  # a sample stands for all the unlabeled rows
                weight = weight * (unlabeled.total_weight / unlabeled.sample.weight.sum())
        else:
            weight = block.weight / block.labeling
        weights.append(weight.cpu().numpy())
    all_weights = np.concatenate(weights)
    return all_weights / all_weights.sum()


def _nu2_terms(
    blocks: Sequence[Block], share: np.ndarray, targets: Sequence[Target], gradient: np.ndarray
) -> tuple[np.ndarray, bool]:
    """(rows, d) terms whose mean is ν², and whether the debiased mean is implausibly low.

    They are the debiased 2 M(α) − α², or the plug-in α² for an effect whose debiased mean is not positive.
    """
    pieces = [_riesz_representer(block, targets) for block in blocks]
    membership, alpha, functional = np.concatenate(pieces, axis=1)
    population_share = share @ membership
    squared_gradient = np.square(gradient.T)  # a row is in one arm, so α² has no cross terms
    plug_in = np.square(alpha / population_share) @ squared_gradient
    debiased = 2 * (functional / population_share**2) @ squared_gradient - plug_in
    debiased_nu2 = share @ debiased

    arm = np.concatenate([block.rows.arm for block in blocks])
    arm_shares = share @ (arm[:, None] == [target.arm for target in targets])
    least_nu2 = (1 / arm_shares) @ squared_gradient
    unsteady = bool((debiased_nu2 < _LEAST_SHARE * least_nu2).any())
    return np.where(debiased_nu2 > 0, debiased, plug_in), unsteady


def _riesz_representer(block: Block, targets: Sequence[Target]) -> np.ndarray:
    """(3, rows, targets) membership of the population, the Riesz representer α of each arm's mean, and M(α).

    α is yet to be divided by the population's share of the rows, and M(α) by its square.
    """
    columns = []
    for target in targets:
        membership = target.membership(block)
        alpha = target.inverse_propensity(block)
        alpha_if_in_arm = target.expected_membership(block) / block.propensity[:, target.arm]
        columns.append(torch.stack([membership, alpha, membership * alpha_if_in_arm]))
    return torch.stack(columns, dim=-1).cpu().numpy()


def _covariance(
    solved: Solved, blocks: Sequence[Block], gradient: np.ndarray, scale_errors: np.ndarray
) -> np.ndarray:
    """(d, 2, 2) covariance of each effect and its σν, from what each row or cluster adds to their errors."""
    study = solved.system.split.study
    if study.n_clusters:
        cluster_totals = np.zeros((study.n_clusters, len(gradient)))
        np.add.at(cluster_totals, np.concatenate([block.rows.cluster for block in blocks]), scale_errors)
        scale_errors = cluster_totals
        theta_errors = solved.joint.components.influence @ gradient.T
        n_clusters = len(np.unique(study.labeled.cluster))
        inflation = n_clusters / (n_clusters - 1)
    else:
        theta_errors = np.concatenate([solved.errors(block) for block in blocks]) @ gradient.T
        inflation = 1.0
    theta_variance = (gradient @ solved.joint.cov @ gradient.T).diagonal()
    cross = inflation * (theta_errors * scale_errors).sum(axis=0)
    scale_variance = inflation * np.square(scale_errors).sum(axis=0)
    return np.array([[theta_variance, cross], [cross, scale_variance]]).transpose(2, 0, 1)
