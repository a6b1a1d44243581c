"""Empirical-Bayes ridge regression: many small slopes, each block of them shrunk as far as the data suggest.

A coefficient is a part that the arms share plus a part of the arm's own, and both are normal around zero. Each block
of terms has its own variances, which maximize the marginal likelihood (MacKay, 1992). The blocks separate the
covariates that predict the treatment from the rest. Plenty of unlabeled rows show which those are at no cost in labels,
and they are the ones whose shrinkage would bias an effect.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.features import Features
from torchss.learners.networks.members import Weights, index_terms
from torchss.learners.networks.working import WorkingRows

_ROWS_PER_COVARIATE = 10  # unlabeled rows; with fewer, the regression of the treatment says too little
_MOST_COEFFICIENTS = 360  # over all arms, since an update costs the cube of this
_UPDATES = 12  # of the variances; one that is still moving by then is on its way to zero
_FIRST_SHARED = 0.1  # the variance that a block starts with, as a share of the outcome's
_FIRST_OWN = 0.03  # the same for an arm's own part
_INTERCEPT_VARIANCE = 10.0  # wide enough to leave the intercepts free
_LEAST_NOISE = 1e-6  # keeps an exactly linear outcome solvable
# A curve, or a slope of an arm's own, must explain this many times what noise would. At 1, a third of the idle
# blocks would stay in.
_EVIDENCE = 2.0


@dataclass(frozen=True)
class TreatmentScreen:
    """What a linear regression of the treatment on the scaled covariates finds among the unlabeled rows."""

    predicts_treatment: Tensor  # (covariates,) bool
    directions: Tensor  # (indices, covariates): each gives an index of unit variance, for one treated arm

    @staticmethod
    def empty(n_covariates: int) -> "TreatmentScreen":
        no_directions = torch.zeros(0, n_covariates, dtype=torch.float32)
        return TreatmentScreen(torch.zeros(n_covariates, dtype=torch.bool), no_directions)

    @staticmethod
    def fit(z: Tensor, arm: Tensor) -> "TreatmentScreen":
        """From the (covariates, rows) and the arm of rows that have no part in any validation.

        A covariate counts if its t statistic exceeds √(2 log p), the largest that chance tends to give. Its slope is
        then multiplied by 1 − 1 / t², and the other slopes are zero.
        """
        n_covariates, n_rows = z.shape
        if n_rows < _ROWS_PER_COVARIATE * n_covariates or not arm.any():
            return TreatmentScreen.empty(n_covariates)
        z = z - z.mean(1, keepdim=True)
        treated = torch.nn.functional.one_hot(arm)[:, 1:].to(z)  # (rows, treated arms)
        treated = treated - treated.mean(0)
        gram = (z @ z.T).double()
        # One row's worth of ridge settles collinear covariates.
        inverse = torch.linalg.inv(gram + torch.eye(n_covariates, dtype=gram.dtype))
        slopes = inverse @ (z @ treated).double()  # (covariates, treated arms)
        sampling_variance = (inverse @ gram * inverse).sum(1, keepdim=True) * treated.var(0)
        t_squared = slopes.square() / sampling_variance.clamp(min=1e-30)
        is_clear = t_squared > 2 * math.log(n_covariates + 1)
        directions = torch.where(is_clear, slopes * (1 - 1 / t_squared), 0).T[is_clear.any(0)]
        spread = ((directions @ gram * directions).sum(1, keepdim=True) / n_rows).sqrt()
        return TreatmentScreen(is_clear.any(1), (directions / spread).float())


@dataclass(frozen=True)
class _Block:
    """Terms whose coefficients have the same prior variance."""

    terms: Tensor  # numbers, among the features and then the terms of the indices
    evidence: float  # that the shared part needs


def fit_ridge(rows: WorkingRows, input_layer: Features, screen: TreatmentScreen) -> list[Weights]:
    """For each arm, the weights of the member `Ridge`."""
    n_arms = len(rows.in_arm)
    n_features = len(rows.features)
    terms = torch.cat([rows.features, index_terms(screen.directions.double(), rows.features)])
    blocks = _blocks(input_layer, screen, _MOST_COEFFICIENTS // n_arms)
    used = torch.cat([torch.zeros(0, dtype=torch.long), *(block.terms for block in blocks)])
    design = torch.cat([torch.ones_like(terms[:1]), terms[used]])  # (1 + used, rows)

    # Sums over each arm's rows, for each network.
    weighted = (rows.weight[:, :, None] * rows.in_arm)[
        ..., None, :
    ] * design  # (folds, networks, arms, terms, rows)
    gram = weighted @ design.T
    moment = (weighted @ rows.response[:, None, None, :, None])[..., 0]
    prior, noise = _estimate_variances(gram[:, -1], moment[:, -1], rows, blocks)
    system = _system(gram, prior[:, None], noise[:, None])
    scores = torch.linalg.solve(system, moment.flatten(-2)).view_as(moment)
    coefficients = (
        torch.einsum("fjab,fnbj->afnj", prior, scores).flatten(1, 2).float()
    )  # (arms, networks, terms)

    weights = []
    for of_arm in coefficients:
        on_terms = of_arm.new_zeros(len(of_arm), len(terms)).index_copy(1, used, of_arm[:, 1:])
        weights.append(
            {
                "bias": of_arm[:, :1],
                "slopes": on_terms[:, :n_features],
                "directions": screen.directions.expand(len(of_arm), -1, -1),
                "on_indices": on_terms[:, n_features:],
            }
        )
    return weights


def _blocks(input_layer: Features, screen: TreatmentScreen, most_terms: int) -> list[_Block]:
    """The blocks in order of priority, without those that are empty or that there is no room for."""
    kinds = input_layer.kinds()
    predicts = screen.predicts_treatment[input_layer.parents()]
    features = torch.arange(len(kinds))
    indices = len(kinds) + torch.arange(len(screen.directions))
    candidates = [
        _Block(features[(kinds == 0) & predicts], 1),
        _Block(features[(kinds == 0) & ~predicts], 1),
        _Block(indices, 1),
        _Block(indices + len(indices), _EVIDENCE),
        _Block(features[(kinds == 1) & predicts], _EVIDENCE),
        _Block(features[(kinds == 1) & ~predicts], _EVIDENCE),
    ]
    blocks = []
    room = most_terms
    for block in candidates:
        if 0 < len(block.terms) <= room:
            blocks.append(block)
            room -= len(block.terms)
    return blocks


def _estimate_variances(
    gram: Tensor, moment: Tensor, rows: WorkingRows, blocks: list[_Block]
) -> tuple[Tensor, Tensor]:
    """The (folds, terms, arms, arms) prior covariance of each term's coefficients, and the (folds,) noise variance.

    With C the covariance of the response y, a block's variance is multiplied by Σ (fᵀC⁻¹y)² / Σ fᵀC⁻¹f over its
    columns f, which is 1 at the maximum. The noise is the residual sum of squares over its degrees of freedom.
    """
    n_folds, n_arms, n_terms = moment.shape
    sizes = torch.tensor([len(block.terms) for block in blocks], dtype=torch.long)
    block_of_term = torch.cat([torch.tensor([-1]), torch.arange(len(blocks)).repeat_interleave(sizes)])
    in_block = (block_of_term[:, None] == torch.arange(len(blocks))).double()  # (terms, blocks)
    evidence = gram.new_tensor([block.evidence for block in blocks])
    weight = rows.weight[:, -1]
    total_squares = (weight * rows.response.square()).sum(1)
    all_grams = torch.stack(
        [torch.block_diag(*of_fold) for of_fold in gram]
    )  # (folds, arms × terms, the same)

    shared = (_FIRST_SHARED / sizes.double()).expand(n_folds, -1)  # (folds, blocks)
    own = (_FIRST_OWN / sizes.double()).expand(n_folds, n_arms, -1)
    noise = rows.residual_variance.clamp(min=_LEAST_NOISE)
    for _ in range(_UPDATES):
        prior = _prior(shared, own, in_block)
        right_sides = torch.cat([moment.flatten(1)[:, :, None], all_grams], 2)
        solved = torch.linalg.solve(_system(gram, prior, noise), right_sides)
        scores = solved[:, :, 0].view_as(moment)  # fᵀC⁻¹y
        information = solved[:, :, 1:].reshape(n_folds, n_arms, n_terms, n_arms, n_terms)
        information = information.diagonal(dim1=2, dim2=4)  # (folds, arms, arms, terms) fᵀC⁻¹f

        # A shared coefficient's column is the sum of the arms' columns.
        expected = evidence * (information.sum((1, 2)) @ in_block)
        shared = shared * (scores.sum(1).square() @ in_block) / expected.clamp(min=1e-12)
        expected = _EVIDENCE * (information.diagonal(dim1=1, dim2=2).mT @ in_block)
        own = own * (scores.square() @ in_block) / expected.clamp(min=1e-12)

        coefficients = torch.einsum("fjab,fbj->faj", prior, scores)
        explained = (coefficients * (2 * moment - (gram @ coefficients[..., None])[..., 0])).sum((1, 2))
        df = weight.sum(1) - torch.einsum("fjab,fabj->f", prior, information)
        noise = ((total_squares - explained) / df.clamp(min=1)).clamp(min=_LEAST_NOISE)
    return _prior(shared, own, in_block), noise


def _prior(shared: Tensor, own: Tensor, in_block: Tensor) -> Tensor:
    """(folds, terms, arms, arms), from the blocks' variances. The first term is the intercept."""
    own_by_term = in_block @ own.mT  # (folds, terms, arms)
    own_by_term[:, 0] = _INTERCEPT_VARIANCE
    return (shared @ in_block.T)[:, :, None, None] + torch.diag_embed(own_by_term)


def _system(gram: Tensor, prior: Tensor, noise: Tensor) -> Tensor:
    """σ² I + G S, for the Gram matrix G of all arms' terms and their prior covariance S.

    Its inverse turns the moments Fᵀy into FᵀC⁻¹y, and S turns those into the posterior mean of the coefficients.
    """
    product = gram[..., None, :] * prior.movedim(-3, -1)[..., None, :, :]  # (..., arms, terms, arms, terms)
    system = product.flatten(-2).flatten(-3, -2)
    return system + noise[..., None, None] * torch.eye(system.shape[-1], dtype=system.dtype)
