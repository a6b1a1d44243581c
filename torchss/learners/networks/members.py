"""The small networks of the portfolio. Each is a pure function of weights with a leading axis of networks."""

from dataclasses import dataclass

import torch
from torch import Tensor

Weights = dict[str, Tensor]


@dataclass(frozen=True)
class Inputs:
    features: Tensor  # (features, rows); the scaled covariates come first
    selected: Tensor | None = None  # (networks, k, rows): each network's own choice, in the second round


@dataclass(frozen=True)
class Selection:
    """Each network's inputs for the second round."""

    features: Tensor  # (networks, k)
    edge_covariates: Tensor  # (networks, edges)
    edges: Tensor  # (networks, edges, 4): a sawtooth's start, cut, end and height

    @property
    def n_inputs(self) -> int:
        return 1 + self.features.shape[1] + self.edges.shape[1]

    def networks(self, index: slice) -> "Selection":
        return Selection(*(own[index].clone() for own in (self.features, self.edge_covariates, self.edges)))


@dataclass(frozen=True)
class Layer:
    """How one weight tensor starts and is trained."""

    initial: Tensor
    penalty: Tensor | float | None = None  # L1, relative to the falling penalty; None for plain Adam
    relaxed: bool = True  # whether the penalty fades on large weights, which removes their shrinkage
    owners: Tensor | None = None  # weights with the same owner lower each other's penalty
    kinds: Tensor | None = None  # (weights, kinds), one-hot: weights in use lower the penalty of their kind
    per_arm: bool = True  # whether each arm adds its own weights to the shared ones


def linear(w: Weights, inputs: Inputs) -> Tensor:
    return torch.addmm(w["bias"], w["slopes"], inputs.features[: w["slopes"].shape[1]])


def index(w: Weights, inputs: Inputs) -> Tensor:
    """u + link(u) + u · (v·z), for one learned direction u = a·z."""
    both = torch.cat([w["slopes"], w["modifiers"]]) @ inputs.features[: w["slopes"].shape[1]]
    u, modifier = both.chunk(2)
    s, link = u / w["spread"], w["link"]
    bends = torch.nn.functional.softsign(2 * s[:, None] - s.new_tensor([-2.0, 0.0, 2.0])[:, None])
    return (
        u
        + s * torch.addcmul(modifier, s, link[:, :1], value=0.7)
        + torch.bmm(1.6 * link[:, None, 1:], bends)[:, 0]
        + w["bias"]
    )


def pairs(w: Weights, inputs: Inputs) -> Tensor:
    """Products of two selected inputs, and the inputs themselves."""
    assert inputs.selected is not None
    factors = torch.baddbmm(w["slopes"], w["products"].triu(), inputs.selected)
    return (factors * inputs.selected).sum(1) + w["bias"]


def perceptron(w: Weights, inputs: Inputs) -> Tensor:
    assert inputs.selected is not None
    hidden = torch.baddbmm(w["first_bias"], w["first"], inputs.selected).relu_()
    hidden = torch.baddbmm(w["second_bias"], w["second"], hidden).relu_()
    return torch.bmm(w["last"], hidden)[:, 0] / hidden.shape[1] ** 0.5 + w["bias"]


_FORWARD = {"linear": linear, "index": index, "pairs": pairs, "perceptron": perceptron}


def forward(weights: dict[str, Weights], inputs: Inputs) -> Tensor:
    """(members, networks, rows)."""
    outputs = {member: _FORWARD[member](own, inputs) for member, own in weights.items() if member in _FORWARD}
    # The other members are linear in all features, which are many: read those once for all of them.
    wide = [member for member in weights if member not in _FORWARD]
    if wide:
        joined = {name: torch.cat([weights[member][name] for member in wide]) for name in ("slopes", "bias")}
        outputs |= zip(wide, linear(joined, inputs).chunk(len(wide)), strict=True)
    return torch.stack([outputs[member] for member in weights])


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float32)


def first_round(p: int, penalties: Tensor, owners: Tensor, kinds: Tensor) -> dict[str, dict[str, Layer]]:
    kinds = torch.nn.functional.one_hot(kinds).float()
    bias, alike = Layer(_zeros(1), 0.0), kinds[:p, :1]
    return {
        "linear": {"slopes": Layer(_zeros(p), 1.0, kinds=alike), "bias": bias},
        "additive": {
            "slopes": Layer(_zeros(len(owners)), penalties, owners=owners, kinds=kinds),
            "bias": bias,
        },
        "lasso": {"slopes": Layer(_zeros(len(owners)), penalties, relaxed=False), "bias": bias},
        "index": {
            "slopes": Layer(_zeros(p), 1.0, kinds=alike),
            "modifiers": Layer(_zeros(p), 1.2, kinds=alike),
            "link": Layer(_zeros(4), torch.tensor([0.5, 1, 1, 1], dtype=torch.float32)),
            "bias": bias,
        },
    }


def second_round(k: int, width: int, generator: torch.Generator) -> dict[str, dict[str, Layer]]:
    def random(rows: int, columns: int, scale: float) -> Tensor:
        return torch.randn(rows, columns, generator=generator, dtype=torch.float32) * scale

    return {
        "pairs": {
            "products": Layer(_zeros(k, k), 1.0),
            "slopes": Layer(_zeros(k, 1), 0.7),
            "bias": Layer(_zeros(1), 0.0),
        },
        "perceptron": {
            "first": Layer(random(width, k, 0.5 / k**0.5), per_arm=False),
            "first_bias": Layer(random(width, 1, 0.3)),
            "second": Layer(random(width, width, (2 / width) ** 0.5), per_arm=False),
            "second_bias": Layer(_zeros(width, 1)),
            "last": Layer(_zeros(1, width)),
            "bias": Layer(_zeros(1)),
        },
    }


def gather_inputs(features: Tensor, selection: Selection | None, offset: Tensor) -> Inputs:
    """In the second round a network reads the first round's prediction, and its own selection."""
    if selection is None:
        return Inputs(features)

    def rows(index: Tensor) -> Tensor:
        return features.index_select(0, index.flatten()).unflatten(0, index.shape)

    start, cut, end, height = selection.edges[..., None].unbind(2)
    gap = rows(selection.edge_covariates) - cut
    teeth = (1 - gap / torch.where(gap > 0, end - cut, start - cut - 1e-12)).clamp(min=0)
    teeth = teeth * torch.where(gap > 0, height, -height)
    return Inputs(features, torch.cat([offset[:, None].to(features), rows(selection.features), teeth], dim=1))
