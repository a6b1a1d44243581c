"""The distribution of Y around the portfolio's mean: an ordinal network on observed outcomes.

P(Y ≤ node j | x) = sigmoid((cut_j − location(x)) · sharpness(x)), mixed with a point mass of weight atom(x) at
the most frequent outcome. Free cuts follow skew and ties, and the three functions follow the covariates.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.models import DeviceInputs, DistributionModel, Prediction, blend
from torchss.learners.networks.portfolio import Portfolio

FAR = 1e4  # stands for an infinite cut
N_HEADS = 3  # location, log sharpness and the atom's log odds
MOST_LOGIT = 30  # the sigmoid is flat beyond it, and its tail would fall into slow denormal numbers
_LOG_SHARPNESS = (-4, 5)  # from almost flat to almost a step; the bounds keep an extreme row finite
_NARROWEST_RAMP = 1e-4  # closer knots are a tie, whose ramp would magnify rounding
_FEATURE_ROWS, _NODE_ROWS = 2_048, 512  # chunks small enough for the cache, and large enough to hide overhead


def mean_basis(output: Tensor, knots: Tensor) -> Tensor:
    """(folds, basis, rows): the standardized mean, and ramps between its (folds, knots) quantiles."""
    low, width = knots[:, :-1, None], knots.diff()[:, :, None]  # each (folds, ramps, 1)
    ramps = ((output[:, None] - low) * torch.where(width > _NARROWEST_RAMP, 1 / width, 0)).clamp(0, 1) - 0.5
    return torch.cat([torch.ones_like(output)[:, None], output[:, None], ramps], dim=1)


def heads(
    on_mean: Tensor, on_features: Tensor, basis: Tensor, features: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Location, sharpness and the atom's log odds, each (folds, rows)."""
    direct = on_features.flatten(0, 1) @ features  # (folds × heads, rows)
    location, log_sharpness, atom = (
        torch.baddbmm(direct.unflatten(0, (-1, N_HEADS)), on_mean, basis).float().unbind(1)
    )
    return location, log_sharpness.clamp(*_LOG_SHARPNESS).exp(), atom


@dataclass(frozen=True)
class NetworkOutcome(DistributionModel):
    nodes: Tensor  # (folds × J,) observed outcomes of each fold's training rows
    portfolio: Portfolio
    arm: int
    knots: Tensor  # (folds, knots)
    on_mean: Tensor  # (folds, heads, basis)
    on_features: Tensor  # (folds, heads, features)
    cuts: Tensor  # (folds, J + 1), from −FAR to FAR
    atom: Tensor  # (folds, J): 1 at the point mass, if there is one
    excess: Tensor  # (folds, 2): the intercept and slope, in the output, of what the mean adds to it

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        outputs, parameters = [], []
        for rows in inputs.x.split(_FEATURE_ROWS):
            features = self.portfolio.features(rows)
            output = self.portfolio.output(self.arm, features)  # (folds, rows)
            basis = mean_basis(output, self.knots)
            outputs.append(output)
            parameters.append(torch.stack(heads(self.on_mean, self.on_features, basis, features)))
        restored = torch.addcmul(self.excess[:, :1], 1 + self.excess[:, 1:], torch.cat(outputs, 1))
        mean = blend(self.portfolio.units.mean(self.arm, restored)[:, :, None], share)[:, 0]
        joined = torch.cat(parameters, 2)  # (heads, folds, rows)
        return Prediction(inputs, share, mean, lambda: self._node_weights(joined, share.float()))

    def _node_weights(self, parameters: Tensor, share: Tensor) -> Tensor:
        """(rows, folds × J) probabilities, with each fold's scaled by its (folds, rows) share."""
        weights = self.nodes.new_empty(share.shape[1], *self.atom.shape)
        for start in range(0, len(weights), _NODE_ROWS):
            rows = slice(start, start + _NODE_ROWS)
            location, sharpness, atom = parameters[:, :, rows].mT[..., None]  # each (rows, folds, 1)
            portion = share[:, rows].T[:, :, None]
            at_atom = atom.sigmoid() * self.atom.sum(1, keepdim=True)
            # (rows, folds, J + 1): the ordinal part's probability below each cut.
            below = (self.cuts - location).mul_(sharpness).clamp_(-MOST_LOGIT, MOST_LOGIT).sigmoid_()
            weights[rows] = below.diff().mul_(portion * (1 - at_atom)).addcmul_(self.atom, portion * at_atom)
        return weights.flatten(1)

    def training_curves(self) -> Tensor:
        return self.portfolio.curves[:, self.arm]
