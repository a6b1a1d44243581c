"""The conditional distribution of Y around the portfolio's mean: a cumulative logit network on observed outcomes.

P(Y ≤ node j | x) = sigmoid((cut_j − location(x)) · sharpness(x)), mixed with a point mass of weight atom(x) at
the most frequent outcome. Free cuts follow skew and ties, and the three functions follow the covariates. The first
part is the ordinal model with location and scale of McCullagh (1980). The nodes are observed outcomes, so the
conditional mean of any ψ is a weighted sum over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from torchss.learners.models import DeviceInputs, DistributionModel, Prediction, blend
from torchss.learners.networks.portfolio import Portfolio

FAR = 1e4  # stands for an infinite cut
N_HEADS = 3  # location, log sharpness and the atom's log odds
MOST_LOGIT = 30  # the sigmoid is flat beyond it, and its tail would fall into slow denormal numbers
_LOG_SHARPNESS = (-4, 5)  # from almost flat to almost a step; the bounds keep an extreme row finite
_NARROWEST_RAMP = 1e-4  # closer knots are a tie, whose ramp would magnify rounding
_FEATURE_CELLS = 3_000_000  # 12 MB of features at a time
_FEWEST_FEATURE_ROWS = 2_048  # smaller chunks are bound by overhead
_FEWEST_SORTED_ROWS = 1_000  # fewer rows are predicted faster by all folds at once than by each in turn
_NODE_ROWS = 512  # chunks small enough for the cache, and large enough to hide overhead


def mean_basis(output: Tensor, knots: Tensor) -> Tensor:
    """(folds, basis, rows): the standardized mean, and ramps between its (folds, knots) quantiles."""
    low = knots[:, :-1, None]  # (folds, ramps, 1)
    width = knots.diff()[:, :, None]
    steepness = torch.where(width > _NARROWEST_RAMP, 1 / width, 0)
    ramps = ((output[:, None] - low) * steepness).clamp(0, 1) - 0.5
    return torch.cat([torch.ones_like(output)[:, None], output[:, None], ramps], dim=1)


def heads(
    on_mean: Tensor, on_features: Tensor, basis: Tensor, features: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Location, sharpness and the atom's log odds, each (folds, rows)."""
    direct = on_features.flatten(0, 1) @ features  # (folds × heads, rows)
    linear = torch.baddbmm(direct.unflatten(0, (-1, N_HEADS)), on_mean, basis)  # (folds, heads, rows)
    location, log_sharpness, atom = linear.float().unbind(1)
    return location, log_sharpness.clamp(*_LOG_SHARPNESS).exp(), atom


@dataclass(frozen=True)
class NetworkOutcome(DistributionModel):
    """One arm's fitted outcome model, for all folds. J is the number of nodes in a fold."""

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
        return self.predict_arms([self], inputs, share)[0]

    @staticmethod
    def predict_arms(
        models: Sequence["NetworkOutcome"], inputs: DeviceInputs, share: Tensor
    ) -> list[Prediction]:
        """Predict for arms of one portfolio. All of them read a chunk's features, which then need not be kept."""
        if share.shape[1] >= _FEWEST_SORTED_ROWS and bool((share.amax(0) == 1).all()):
            # Each row needs one fold's model only. The other folds' outputs stay zero, as their shares are.
            outputs = share.new_zeros(len(models), 1 + N_HEADS, *share.shape, dtype=torch.float32)
            for fold, of_fold in enumerate(share):
                rows = of_fold.nonzero()[:, 0]
                outputs[:, :, fold, rows] = _outputs_of_arms(models, inputs.x[rows], fold)[:, :, 0]
        else:
            outputs = _outputs_of_arms(models, inputs.x, None)
        return [model._prediction(inputs, share, own) for model, own in zip(models, outputs, strict=True)]

    def outputs(self, features: Tensor, fold: int | None) -> Tensor:
        """(1 + heads, folds, rows): the portfolio's output, then the heads'. `fold` asks for that one alone."""
        folds = slice(None) if fold is None else slice(fold, fold + 1)
        output = self.portfolio.output(self.arm, features, fold)
        on_features = self.on_features[folds]
        if not on_features.any():  # often the heads follow the mean alone
            on_features = on_features[..., :0]
            features = features[:0]
        basis = mean_basis(output, self.knots[folds])
        return torch.stack([output, *heads(self.on_mean[folds], on_features, basis, features)])

    def _prediction(self, inputs: DeviceInputs, share: Tensor, outputs: Tensor) -> Prediction:
        """The mean, with what the Huber loss left out restored, and the distribution, to be computed on demand."""
        output = torch.addcmul(self.excess[:, :1], 1 + self.excess[:, 1:], outputs[0])
        parameters = outputs[1:]
        mean = blend(self.portfolio.units.mean(self.arm, output)[:, :, None], share)[:, 0]
        weights = partial(self._node_weights, parameters, share.float())
        return Prediction(inputs, share, mean, weights, partial(self._probability_below, parameters, share))

    @cached_property
    def _cuts_by_rank(self) -> tuple[Tensor, Tensor]:
        """All folds' nodes in order, and (folds, nodes + 1): each fold's cut above the first 0, 1, ... of them."""
        nodes = self.nodes.view_as(self.atom)  # a fold's are in order already
        ordered = self.nodes.sort().values
        n_below = torch.searchsorted(nodes, ordered.repeat(len(nodes), 1))
        return ordered, torch.cat([self.cuts.gather(1, n_below), self.cuts[:, -1:]], dim=1)

    def _probability_below(self, parameters: Tensor, share: Tensor, thresholds: Tensor) -> Tensor:
        """(k, rows) P(Y < threshold), from one cut in each fold."""
        location, sharpness, atom = parameters[:, :, None]  # each (folds, 1, rows)
        ordered, by_rank = self._cuts_by_rank
        rank = torch.searchsorted(ordered, thresholds.flatten())
        cuts = by_rank.gather(1, rank.expand(len(by_rank), -1)).unflatten(1, thresholds.shape)
        below = (cuts - location).mul_(sharpness).clamp_(-MOST_LOGIT, MOST_LOGIT).sigmoid_()
        if self.atom.any():
            atom_value = (self.nodes.view_as(self.atom) * self.atom).sum(1)[:, None, None]
            at_atom = atom.sigmoid() * self.atom.sum(1)[:, None, None]  # zero in a fold without one
            below = below.lerp((atom_value < thresholds).to(below), at_atom)
        return (below * share[:, None]).sum(0)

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


def _outputs_of_arms(models: Sequence[NetworkOutcome], x: Tensor, fold: int | None) -> Tensor:
    """(arms, 1 + heads, folds, rows), a chunk of rows at a time."""
    size = max(_FEATURE_CELLS // models[0].on_features.shape[-1], _FEWEST_FEATURE_ROWS)
    chunks = map(models[0].portfolio.features, x.split(size))
    return torch.cat([torch.stack([model.outputs(chunk, fold) for model in models]) for chunk in chunks], 3)
