"""The scale σν of the bias that an unmeasured confounder can give a contrast of means.

σ² = E(Y − m)² needs labels. ν² = E α², for the contrast's weights α, needs only treatments, and is estimated by the
mean of 2 M(α) − α², where M(α) is the contrast applied to α. That is unmoved by small errors in the propensity
(Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short").
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchss.inference.blocks import Block
from torchss.inference.score.target import Target
from torchss.inference.variance.influence import Solved, sampled_blocks

# ν² is at least 1/P(treated) + 1/P(control). An estimate under this share of that is more than noise.
_LEAST_SHARE = 0.8


@dataclass(frozen=True)
class BiasScale:
    """How far d effects are exposed to confounding."""

    theta: np.ndarray  # (d,)
    sigma2: float
    nu2: np.ndarray  # (d,)
    scale: np.ndarray  # (d,) σν
    cov: np.ndarray  # (d, 2, 2) of theta and scale
    unsteady: bool  # whether extreme propensities pulled the debiased ν² below what is possible


def bias_scale(splits: Sequence[Solved], gradient: np.ndarray, with_unlabeled: bool) -> BiasScale:
    """Pooled as estimates are: the mean over splits, with the spread between them added to the covariance."""
    parts = [_of_split(solved, gradient, with_unlabeled) for solved in splits]
    points = np.array([np.column_stack([part.theta, part.scale]) for part in parts])
    center = points.mean(axis=0)
    between = np.einsum("sdi,sdj->dij", points - center, points - center) / len(parts)
    return BiasScale(
        center[:, 0],
        float(np.mean([part.sigma2 for part in parts])),
        np.mean([part.nu2 for part in parts], axis=0),
        center[:, 1],
        np.mean([part.cov for part in parts], axis=0) + between,
        any(part.unsteady for part in parts),
    )


def _of_split(solved: Solved, gradient: np.ndarray, with_unlabeled: bool) -> BiasScale:
    split, joint = solved.system.split, solved.joint
    targets, study = [score.target for score in solved.system.scores], split.study
    stands_for = study.unlabeled.total_weight / study.unlabeled.sample.weight.sum() if split.shards else 1.0

    def columns(block: Block) -> list[np.ndarray]:
        if with_unlabeled:
            weight = block.weight * block.treatment_seen * (1.0 if block.is_labeled else stands_for)
        else:
            weight = block.weight / block.labeling
        errors = solved.errors(block) @ gradient.T
        return [weight.cpu().numpy(), block.rows.cluster, block.rows.arm, errors, *_weights(block, targets)]

    pieces = [*map(columns, split.labeled), *map(columns, sampled_blocks(split) if with_unlabeled else ())]
    weight, cluster, arm, errors, member, alpha, of_alpha = map(np.concatenate, zip(*pieces, strict=True))
    share = weight / weight.sum()
    mass, squares = share @ member, np.square(gradient.T)  # a row is in one arm, so α has no cross terms
    plain = np.square(alpha / mass) @ squares
    debiased = 2 * (of_alpha / mass**2) @ squares - plain
    least = 1 / (share @ (arm[:, None] == [target.arm for target in targets])) @ squares
    terms = np.where(share @ debiased > 0, debiased, plain)
    nu2 = share @ terms

    labeled = study.labeled
    label_share = torch.cat([block.weight / block.labeling for block in split.labeled]).cpu().numpy()
    label_share /= label_share.sum()
    residuals = np.square(labeled.y - split.means(0)[np.arange(len(labeled)), labeled.arm])
    sigma2 = float(label_share @ residuals)

    scale = np.sqrt(sigma2 * nu2)
    scale_errors = sigma2 * share[:, None] * (terms - nu2)
    scale_errors[: len(labeled)] += np.outer(label_share * (residuals - sigma2), nu2)
    scale_errors /= 2 * np.where(scale > 0, scale, np.inf)
    inflation = 1.0
    if study.n_clusters:
        totals, count = np.zeros((study.n_clusters, len(gradient))), len(np.unique(labeled.cluster))
        np.add.at(totals, cluster, scale_errors)
        scale_errors, errors, inflation = totals, joint.components.influence @ gradient.T, count / (count - 1)
    cross, spread = (inflation * (other * scale_errors).sum(axis=0) for other in (errors, scale_errors))
    cov = np.array([[(gradient @ joint.cov @ gradient.T).diagonal(), cross], [cross, spread]])
    unsteady = bool((share @ debiased < _LEAST_SHARE * least).any())
    return BiasScale(gradient @ joint.theta, sigma2, nu2, scale, cov.transpose(2, 0, 1), unsteady)


def _weights(block: Block, targets: Sequence[Target]) -> list[np.ndarray]:
    """(rows, targets) membership, α and M(α). The last two are yet to be divided by the population's share."""
    member = torch.stack([target.membership(block) for target in targets], 1)
    alpha = torch.stack([target.inverse_propensity(block) for target in targets], 1)
    in_arm = torch.stack([t.expected_membership(block) / block.propensity[:, t.arm] for t in targets], 1)
    return [part.cpu().numpy() for part in (member, alpha, member * in_arm)]
