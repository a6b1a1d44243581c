"""Newton boosting of oblivious trees, for every network at once.

Each tree takes one Newton step on the loss: a leaf's value is rate · Σ g / (Σ h + ridge) over its rows, where g is
minus the gradient and h the curvature (Chen and Guestrin, 2016). A question is a split, "is this input above that
threshold?", and an oblivious tree asks the same one across each level. The groups share their trees, which may ask
for a row's group as they do for a covariate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import Weights, find_leaves
from torchss.learners.networks.stacked_rows import Batch, Batches, StackedRows

_CUTS = 64  # quantiles of a covariate that a tree may split at
_CANDIDATES = 192  # questions drawn for a tree; more cost time in proportion, and fewer vary the trees more
_SEARCHED_ROWS = 5_000  # that choose a tree's questions; all rows set its leaves
_PATIENCE = 12  # trees that must fail to validate better before the best number of them is believed

_Tree = tuple[Tensor, Tensor, Tensor]  # each network's covariates, thresholds and leaves


@dataclass(frozen=True)
class Boosting:
    """The settings of boosting. It keeps overshoot · best + extra trees, where `best` trees validate best."""

    n_trees: int
    depth: int
    rate: float
    ridge: float  # rows' worth, which shrinks small leaves
    afresh: bool  # whether the trees start from nothing, or from the earlier rounds
    overshoot: float
    extra: float = 0

    def start(self, offset: Tensor) -> Tensor:
        return torch.zeros_like(offset) if self.afresh else offset.clone()


@dataclass(frozen=True)
class _Pooled:
    """The rows of all groups, side by side."""

    z: Tensor  # (inputs, rows): the covariates, then indicators of the groups
    group: Tensor  # (rows,)
    target: Tensor  # (networks, rows)
    weight: Tensor
    offset: Tensor

    @staticmethod
    def of(steps: list[list[Batch]], n_covariates: int) -> "_Pooled":
        """Pool batches that are listed by step and then by group."""
        batches = [batch for step in steps for batch in step]
        group = torch.cat(
            [torch.full(b.target.shape[1:], group) for step in steps for group, b in enumerate(step)]
        )
        z = torch.cat([batch.features[:n_covariates] for batch in batches], 1)
        in_group = (group == torch.arange(1, len(steps[0]))[:, None]).to(z)
        return _Pooled(
            z=torch.cat([z, in_group]),
            group=group,
            target=torch.cat([batch.target for batch in batches], 1),
            weight=torch.cat([batch.weight for batch in batches], 1),
            offset=torch.cat([batch.offset for batch in batches], 1),
        )


def grow_trees(data: StackedRows, batches: Batches, n_covariates: int, settings: Boosting) -> list[Weights]:
    """For each group, the weights of the member `Trees`."""
    growing = _boost(_Pooled.of(batches.training, n_covariates), data, settings)
    grown, stops = _grow_enough(growing, _Pooled.of([batches.validation], n_covariates), data, settings)
    stacked = (torch.stack(part, 1) for part in zip(*grown, strict=True))
    trees = dict(zip(("covariates", "thresholds", "leaves"), stacked, strict=True))
    # Trees that start afresh replace the earlier rounds, so they subtract what those predict.
    slope = torch.full((data.n_networks, 1), -1.0 if settings.afresh else 0.0, dtype=torch.float32)
    return [
        _for_group(trees, group, n_covariates, stop) | {"slope": slope} for group, stop in enumerate(stops)
    ]


def _boost(rows: _Pooled, data: StackedRows, settings: Boosting) -> Iterator[_Tree]:
    """Grow one tree after another. They take turns among windows of the rows to search for their questions."""
    generator = torch.Generator().manual_seed(data.folds.seed)
    loss = Loss(data).by_row(rows.group)
    n_windows = min(math.ceil(data.n_rows / _SEARCHED_ROWS), data.n_batches)
    windows = rows.z.tensor_split(n_windows, 1)
    inputs, cuts, probabilities = _questions(windows[0])
    weight = rows.weight[:, None] * (data.n_rows / data.n_batches)  # about 1 for a training row
    output = settings.start(rows.offset)
    for index in range(settings.n_trees):
        moments = torch.stack(loss.newton(0, output, rows.target), 1) * weight  # (networks, 2, rows)
        drawn = probabilities.multinomial(min(_CANDIDATES, len(probabilities)), generator=generator)
        turn = index % n_windows
        answers = windows[turn][inputs[drawn]].gt_(cuts[drawn, None])
        searched_moments = moments.tensor_split(n_windows, 2)[turn]
        chosen = drawn[_choose(answers, searched_moments, settings)]  # (networks, depth)
        leaf = find_leaves(rows.z, inputs[chosen], cuts[chosen])  # (networks, rows)
        sums = moments.new_zeros(len(leaf), 2, 2**settings.depth)
        sums.scatter_add_(2, leaf[:, None].expand_as(moments), moments)
        leaves = settings.rate * sums[:, 0] / (sums[:, 1] + settings.ridge)
        output += leaves.gather(1, leaf)
        yield inputs[chosen], cuts[chosen], leaves


def _questions(z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The input and threshold of each question, and its relative probability of being drawn."""
    ranks = torch.linspace(0, z.shape[1] - 1, _CUTS + 1, dtype=z.dtype).long()
    grid = z.sort(1).values[:, ranks]
    is_new = grid[:, :-1] < grid[:, 1:]
    if not is_new.any():  # constant inputs still need a question
        is_new[:, 0] = True
    inputs = is_new.nonzero()[:, 0]
    # An indicator has one question and a number many, which must not crowd it out.
    return inputs, grid[:, :-1][is_new], is_new.sum(1).to(z).rsqrt()[inputs]


def _choose(answers: Tensor, moments: Tensor, settings: Boosting) -> Tensor:
    """One tree's (networks, depth) questions, from the candidates' (questions, rows) answers.

    Each level takes the question of largest gain, the sum over the new leaves of (Σ g)² / (Σ h + ridge).
    `moments` holds g and h.
    """
    by_leaf = moments[:, None]  # (networks, leaves, 2, rows)
    chosen = []
    if_yes = by_leaf @ answers.T  # (networks, leaves, 2, questions)
    for level in range(settings.depth):
        sides = torch.cat([if_yes, by_leaf.sum(3, keepdim=True) - if_yes], 1)
        gain = (sides[:, :, 0].square() / (sides[:, :, 1] + settings.ridge)).sum(1)
        chosen.append(gain.argmax(1))
        if level + 1 < settings.depth:  # one child's sums are its parent's less its sibling's
            child = by_leaf * answers[chosen[-1]][:, None, None]
            of_child = child @ answers.T
            by_leaf = torch.cat([by_leaf - child, child], 1)
            if_yes = torch.cat([if_yes - of_child, of_child], 1)
    return torch.stack(chosen, 1)


def _grow_enough(
    growing: Iterator[_Tree], held: _Pooled, data: StackedRows, settings: Boosting
) -> tuple[list[_Tree], Tensor]:
    """The trees, and the (groups, networks) number of them to keep.

    A fold is settled once it has the trees that it would keep, and the last few did not validate better. Trees that
    are then grown for the other folds make no difference to it.
    """
    loss = Loss(data).by_row(held.group)
    output = settings.start(held.offset)
    in_group = (held.group[:, None] == torch.arange(len(data.groups))).to(output)  # (rows, groups)
    least = output.new_full((data.n_folds, len(data.groups)), torch.inf)
    best = torch.ones_like(least)
    is_settled = torch.zeros_like(least, dtype=torch.bool)
    trees = []
    for covariates, thresholds, leaves in growing:
        trees.append((covariates, thresholds, leaves))
        output += leaves.gather(1, find_leaves(held.z, covariates, thresholds))
        by_network = (loss(0, output, held.target) * held.weight) @ in_group
        by_fold = by_network.unflatten(0, (data.n_folds, -1)).sum(1)
        is_better = (by_fold < least) & ~is_settled
        least = torch.where(is_better, by_fold, least)
        best = torch.where(is_better, len(trees), best)
        stops = (best * settings.overshoot + settings.extra).round()
        is_settled |= len(trees) >= stops.maximum(best + _PATIENCE)
        if is_settled.all():
            break
    return trees, stops.long().clamp(1, len(trees)).T.repeat_interleave(data.per_fold, 1)


def _for_group(trees: Weights, group: int, n_covariates: int, stop: Tensor) -> Weights:
    """The trees as one group sees them, with zero leaves past each network's stop.

    A question about the group has one answer here, which an infinite threshold gives.
    """
    n_trees = int(stop.max())
    inputs = trees["covariates"][:, :n_trees]
    thresholds = trees["thresholds"][:, :n_trees]
    about_group = inputs >= n_covariates
    indicator = (inputs - n_covariates + 1 == group).to(thresholds)
    certain = torch.full_like(thresholds, torch.inf).masked_fill(indicator > thresholds, -torch.inf)
    before_stop = torch.arange(n_trees) < stop[:, None]
    return {
        "covariates": inputs.masked_fill(about_group, 0),
        "thresholds": torch.where(about_group, certain, thresholds),
        "leaves": torch.where(before_stop[:, :, None], trees["leaves"][:, :n_trees], 0),
    }
