"""A trained portfolio of small networks.

Its output is a sum over rounds. Each round reads what the earlier ones predict, and adds a weighted sum of its members'
outputs, with weights that inner validation chose. Saved fits store these classes.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchss.learners.networks.features import Features
from torchss.learners.networks.members import (
    BY_NAME,
    Member,
    Selection,
    Weights,
    compute_all,
    gather_inputs,
    map_weights,
)
from torchss.learners.networks.stacked_rows import Units

_CHUNK_ROWS = 8_192  # enough to hide the overhead, while one network's layers stay near the processor's cache


@dataclass(frozen=True)
class Round:
    """One group's trained members. Every tensor has the networks on its first axis."""

    weights: dict[str, Weights]  # by member name, in the order of the mixture
    mixture: Tensor  # (networks, members)
    selection: Selection | None

    @property
    def members(self) -> list[Member]:
        return [BY_NAME[name] for name in self.weights]

    def outputs(self, features: Tensor, offset: Tensor) -> Tensor:
        """(members, networks, rows), from (features, rows) and the (networks, rows) of earlier rounds."""
        return compute_all(self.members, self.weights, gather_inputs(features, self.selection, offset))

    def __call__(self, features: Tensor, offset: Tensor) -> Tensor:
        """(networks, rows): the offset plus this round's contribution."""
        total = offset.clone()
        for start in range(0, total.shape[1], _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            for networks, part in self._in_use:
                outputs = part.outputs(features[:, rows], offset[networks, rows])
                total[networks, rows].add_((outputs * part.mixture.T[:, :, None]).sum(0))
        return total

    @cached_property
    def _in_use(self) -> list[tuple[slice, "Round"]]:
        """Runs of networks, each with the members that it needs. About half of all mixture weights are zero.

        Networks go one by one, unless they share a pass over the features. No product's shape may depend on the
        mixture, or one fold's outcomes would reach another's rounding, so members that share a product all stay.
        """
        count = len(self.mixture)
        share_a_pass = any(member.linear_in_all_features for member in self.members)
        runs = [slice(count)] if share_a_pass else [slice(k, k + 1) for k in range(count)]
        parts = []
        for run in runs:
            used = (self.mixture[run] != 0).any(0).tolist()
            kept = [k for k, member in enumerate(self.members) if used[k] or member.linear_in_all_features]
            if any(used):
                part = self.networks(run)
                weights = {self.members[k].name: part.weights[self.members[k].name] for k in kept}
                parts.append((run, Round(weights, part.mixture[:, kept], part.selection)))
        return parts

    def networks(self, index: slice) -> "Round":
        """A copy of the round for these networks alone."""
        weights = map_weights(lambda value: value[index].clone(), self.weights)
        selection = None if self.selection is None else self.selection.networks(index)
        return Round(weights, self.mixture[index].clone(), selection)


@dataclass(frozen=True)
class Portfolio:
    """The final network of each fold, for each group."""

    features: Features
    units: Units
    rounds: list[list[Round]]  # by group
    curves: Tensor  # (checks, groups, folds) validation loss

    def output(self, group: int, features: Tensor, fold: int | None = None) -> Tensor:
        """(folds, rows), or (1, rows) for one fold, in the standardized units of training."""
        rounds = self.rounds[group] if fold is None else self._by_fold[fold][group]
        output = features.new_zeros(len(rounds[0].mixture), features.shape[1])
        for trained in rounds:
            output = trained(features, output)
        return output

    @cached_property
    def _by_fold(self) -> list[list[list[Round]]]:
        return [
            [[trained.networks(slice(fold, fold + 1)) for trained in rounds] for rounds in self.rounds]
            for fold in range(len(self.units.scale))
        ]
