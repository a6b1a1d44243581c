"""The distribution of Y around the portfolio's mean: an ordinal network on observed outcomes.

P(Y ≤ node j | x) = sigmoid((cut_j − location(x)) · sharpness(x)), mixed with a point mass of weight atom(x) at
the most frequent outcome. Free cuts follow skew and ties, and the three functions follow the covariates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.portfolio import Portfolio
from torchss.learners.stacked import DistributionModel, Prediction, blend

FAR = 1e4  # stands for an infinite cut


def mean_basis(output: Tensor, knots: Tensor) -> Tensor:
    """(folds, basis, rows): the standardized mean, and ramps between its (folds, knots) quantiles."""
    low, width = knots[:, :-1, None], knots.diff()[:, :, None]
    ramps = ((output[:, None] - low) * torch.where(width > 1e-4, 1 / width, 0)).clamp(0, 1) - 0.5
    return torch.cat([torch.ones_like(output)[:, None], output[:, None], ramps], dim=1)


def heads(
    on_mean: Tensor, on_features: Tensor, basis: Tensor, features: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Location, sharpness and the atom's log odds, each (folds, rows)."""
    direct = on_features.flatten(0, 1) @ features
    location, log_sharpness, atom = (
        torch.baddbmm(direct.unflatten(0, (-1, 3)), on_mean, basis).float().unbind(1)
    )
    return location, log_sharpness.clamp(-4, 5).exp(), atom


@dataclass(frozen=True)
class NetworkOutcome(DistributionModel):
    nodes: Tensor  # (folds × J,) observed outcomes of each fold's training rows
    portfolio: Portfolio
    arm: int
    knots: Tensor
    on_mean: Tensor  # (folds, 3, basis)
    on_features: Tensor  # (folds, 3, features)
    cuts: Tensor  # (folds, J + 1), from −FAR to FAR
    atom: Tensor  # (folds, J): 1 at the point mass, if there is one

    def predict(self, x: Tensor, share: Tensor) -> Prediction:
        outputs, parameters = [], []
        for rows in x.split(2_048):
            features = self.portfolio.features(rows)
            outputs.append(self.portfolio.output(self.arm, features))
            parameters.append(
                torch.stack(
                    heads(self.on_mean, self.on_features, mean_basis(outputs[-1], self.knots), features)
                )
            )
        mean = blend(self.portfolio.units.mean(self.arm, torch.cat(outputs, 1))[:, :, None], share)[:, 0]
        joined = torch.cat(parameters, 2)
        return Prediction(mean, lambda: self._node_weights(joined, share.float()))

    def _node_weights(self, parameters: Tensor, share: Tensor) -> Tensor:
        weights = self.nodes.new_empty(share.shape[1], *self.atom.shape)
        for start in range(0, len(weights), 512):
            rows = slice(start, start + 512)
            location, sharpness, atom = parameters[:, :, rows].mT[..., None]  # each (rows, folds, 1)
            portion = share[:, rows].T[:, :, None]
            at_atom = atom.sigmoid() * self.atom.sum(1, keepdim=True)
            below = (self.cuts - location).mul_(sharpness).clamp_(-30, 30).sigmoid_()
            weights[rows] = below.diff().mul_(portion * (1 - at_atom)).addcmul_(self.atom, portion * at_atom)
        return weights.flatten(1)

    def training_curves(self) -> Tensor:
        return self.portfolio.curves[:, self.arm]
