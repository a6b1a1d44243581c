"""The members of the portfolio: small networks, each with one kind of structure.

A member is a function of its weights and its inputs, computed for many networks at once. In the second round it reads a
few inputs that were selected for each network, and in the others every feature. This file gives those inputs, then the
`Member` interface, and then the members in the order of their rounds. To add one, subclass `Member` and list it in its
round at the end of the file. The members of the third round are fitted in files of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import softsign

from torchss.learners.networks.stacked_rows import Batch


@dataclass(frozen=True)
class InputSpace:
    """What a member knows of its inputs before it sees any rows."""

    n_covariates: int
    parents: Tensor  # (features,) the covariate behind each feature
    kinds: Tensor  # (features, kinds), one-hot; the first kind is a scaled covariate
    penalties: Tensor  # (features,)
    growth: float  # the rows in thousands, and at least 1; capacity grows as a power of it
    n_selected: int = 0  # the k of MemberInputs.selected
    n_chosen: int = 0  # how many of those, after the first, are covariates

    @property
    def covariate_kinds(self) -> Tensor:
        """(covariates, 1): `kinds` for a layer that reads the scaled covariates alone."""
        return self.kinds[: self.n_covariates, :1]


@dataclass(frozen=True)
class MemberInputs:
    """What a member reads for some rows."""

    features: Tensor  # (features, rows); the scaled covariates come first
    selected: Tensor | None = None  # (networks, k, rows), in the second round
    offset: Tensor | float = 0.0  # (networks, rows): what the earlier rounds predict


@dataclass(frozen=True)
class Selection:
    """Each network's inputs for the second round."""

    features: Tensor  # (networks, chosen) feature numbers
    edge_covariates: Tensor  # (networks, edges)
    edges: Tensor  # (networks, edges, 4): a sawtooth's start, cut, end and height

    @property
    def n_inputs(self) -> int:
        return 1 + self.features.shape[1] + self.edges.shape[1]

    def networks(self, index: slice) -> "Selection":
        return Selection(*(part[index].clone() for part in (self.features, self.edge_covariates, self.edges)))


def gather_inputs(features: Tensor, selection: Selection | None, offset: Tensor) -> MemberInputs:
    """In the second round a network reads the first round's (networks, rows) prediction, and its selection."""
    if selection is None:
        return MemberInputs(features, offset=offset)

    def pick(index: Tensor) -> Tensor:
        return features.index_select(0, index.flatten()).unflatten(0, index.shape)  # (*index.shape, rows)

    start, cut, end, height = selection.edges[..., None].unbind(2)  # each (networks, edges, 1)
    gap = pick(selection.edge_covariates) - cut  # (networks, edges, rows)
    reach = torch.where(gap > 0, end - cut, start - cut - 1e-12)
    teeth = (1 - gap / reach).clamp(min=0)  # 1 at the cut, and 0 from the start and the end outward
    teeth = teeth * torch.where(gap > 0, height, -height)
    selected = torch.cat([offset[:, None].to(features), pick(selection.features), teeth], dim=1)
    return MemberInputs(features, selected, offset)


Weights = dict[str, Tensor]  # by layer, each (networks, *the layer's shape)

UNPENALIZED = 0.0  # a penalty for a layer that moves at the pace of the sparse ones, but is never shrunk
FULL_PENALTY = 1.0  # the unit of all other penalties: that of a covariate's slope


@dataclass(frozen=True)
class Layer:
    """How one weight tensor starts and is trained."""

    initial: Tensor  # for one network
    penalty: Tensor | float | None = None  # L1, relative to the falling penalty; None for plain Adam
    relaxed: bool = True  # whether the penalty fades on large weights, which removes their shrinkage
    parents: Tensor | None = None  # (weights,): weights with the same parent lower each other's penalty
    kinds: Tensor | None = None  # (weights, kinds), one-hot: weights in use lower the penalty of their kind
    per_arm: bool = True  # whether each arm adds separate weights to the shared ones


class Member(ABC):
    """One kind of small network. It holds no tensors: it is a function of the weights of many networks at once.

    Networks must not affect each other, since they belong to different folds.
    """

    name: ClassVar[str]  # saved fits store the weights under this name and those of the layers
    required: ClassVar[bool] = False  # whether the second round cannot do without it
    # Whether it computes bias + slopes · features over all features, so that it can share one pass over them.
    linear_in_all_features: ClassVar[bool] = False
    # About how many parameters it fits with the validation rows in sight. Its mixture weight pays for them, as in
    # Mallows' Cp.
    optimism: ClassVar[float] = 0

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        """The layers that gradients train."""
        return {}

    @abstractmethod
    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        """(networks, rows). The weights include the state."""

    def start_state(self, space: InputSpace) -> dict[str, Tensor]:
        """For one network, the tensors that `refresh` sets in place of gradients."""
        return {}

    def refresh(self, weights: Weights, inputs: MemberInputs, batch: Batch) -> Weights:
        """New values for the state, from a batch of training rows. Called after each validation check."""
        return {}

    def importance(self, weights: Weights) -> Tensor | None:
        """(networks, features) from (groups, networks, ...) weights. The sum over checks ranks the features."""
        return None

    def feature_slopes(self, weights: Weights) -> Tensor | None:
        """(networks, leading features): the part of the output that is linear in the features, if any."""
        return None


class LinearMember(Member):
    """bias + slopes · features, over as many leading features as it has slopes."""

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        return _affine(weights["bias"], weights["slopes"], inputs.features)

    def feature_slopes(self, weights: Weights) -> Tensor:
        return weights["slopes"]


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float32)


def map_weights(function: Callable[[Tensor], Tensor], weights: dict[str, Weights]) -> dict[str, Weights]:
    """Apply a function to every tensor of every member."""
    return {
        member: {name: function(value) for name, value in layers.items()}
        for member, layers in weights.items()
    }


def compute_all(members: Sequence[Member], weights: dict[str, Weights], inputs: MemberInputs) -> Tensor:
    """(members, networks, rows), from weights by member name."""
    outputs = {
        member.name: member.compute(weights[member.name], inputs)
        for member in members
        if not member.linear_in_all_features
    }
    # The features are many, so read them once for all members that are linear in them.
    wide = [member.name for member in members if member.linear_in_all_features]
    if wide:
        slopes = torch.cat([weights[name]["slopes"] for name in wide])
        bias = torch.cat([weights[name]["bias"] for name in wide])
        by_member = _affine(bias, slopes, inputs.features).chunk(len(wide))
        outputs.update(zip(wide, by_member, strict=True))
    return torch.stack([outputs[member.name] for member in members])


def _affine(bias: Tensor, slopes: Tensor, features: Tensor) -> Tensor:
    return torch.addmm(bias, slopes, features[: slopes.shape[1]])


class SparseLinear(LinearMember):
    """A sparse linear model: a few slopes on the scaled covariates, with their shrinkage removed."""

    name = "linear"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(zeros(space.n_covariates), FULL_PENALTY, kinds=space.covariate_kinds),
            "bias": Layer(zeros(1), UNPENALIZED),
        }


class Additive(LinearMember):
    """A sparse additive model: a few one-covariate shapes. Using one shape of a covariate makes its others cheaper."""

    name = "additive"
    linear_in_all_features = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(
                zeros(len(space.parents)), space.penalties, parents=space.parents, kinds=space.kinds
            ),
            "bias": Layer(zeros(1), UNPENALIZED),
        }


class Lasso(LinearMember):
    """The lasso (Tibshirani, 1996): many small terms, all shrunk.

    The area under its path ranks the inputs of the second round.
    """

    name = "lasso"
    required = True
    linear_in_all_features = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(zeros(len(space.parents)), space.penalties, relaxed=False),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def importance(self, weights: Weights) -> Tensor:
        return weights["slopes"].abs().sum(0)


# These four define the function that saved weights describe, so changing one needs a migration.
_BEND_STEEPNESS = 2  # per standard deviation of the index; steeper bends follow kinks, and noise too
_BEND_PLACES = (-2.0, 0.0, 2.0)  # in those steeper units: the center, and a standard deviation to each side
_SQUARE_GAIN = 0.7  # about 1 / sd(s²) for a normal s, so that the link's weights compare with slopes
_BEND_GAIN = 1.6  # likewise, since a bend varies less than s does

_MODIFIER_PENALTY = 1.2  # an interaction needs more evidence than a main effect
_SQUARE_PENALTY = 0.5  # the square is the simplest curvature, so it enters before the bends
_LEAST_SPREAD = 0.2  # keeps an index that is still near zero from being blown up into noise


class Index(Member):
    """A single-index model: a link function on one learned direction, whose slope may vary along a second.

    It computes u + link(s) + s · (v·z), for the direction u = a·z and its standardized value s.
    """

    name = "index"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        link = torch.tensor([_SQUARE_PENALTY, *[FULL_PENALTY] * len(_BEND_PLACES)], dtype=torch.float32)
        return {
            "slopes": Layer(zeros(space.n_covariates), FULL_PENALTY, kinds=space.covariate_kinds),
            "modifiers": Layer(zeros(space.n_covariates), _MODIFIER_PENALTY, kinds=space.covariate_kinds),
            "link": Layer(zeros(len(link)), link),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        """The link is a square and a few smooth bends in s."""
        slopes = weights["slopes"]  # (networks, covariates)
        link = weights["link"]  # (networks, 1 + bends)
        both = torch.cat([slopes, weights["modifiers"]]) @ inputs.features[: slopes.shape[1]]
        u, modifier = both.chunk(2)  # each (networks, rows)
        s = u / weights["spread"]
        places = s.new_tensor(_BEND_PLACES)[:, None]
        bends = softsign(_BEND_STEEPNESS * s[:, None] - places)  # (networks, bends, rows)
        varying_slope = torch.addcmul(modifier, s, link[:, :1], value=_SQUARE_GAIN)
        bent = torch.bmm(_BEND_GAIN * link[:, None, 1:], bends)[:, 0]
        return u + s * varying_slope + bent + weights["bias"]

    def start_state(self, space: InputSpace) -> dict[str, Tensor]:
        return {"spread": torch.ones(1, dtype=torch.float32)}

    def refresh(self, weights: Weights, inputs: MemberInputs, batch: Batch) -> Weights:
        """The root mean square of u, so that the bends stay among the rows as the direction grows."""
        slopes = weights["slopes"]
        u = slopes @ inputs.features[: slopes.shape[1]].to(slopes)  # (networks, rows)
        mean_square = (u.square() * batch.weight).sum(1) / batch.weight.sum(1).clamp(min=1e-30)
        return {"spread": mean_square.sqrt().clamp(min=_LEAST_SPREAD)[:, None]}

    def feature_slopes(self, weights: Weights) -> Tensor:
        return weights["slopes"]


# Standard deviations. The square of a skewed covariate reaches 30, and a product of two such inputs would give an
# unusual row log odds in the hundreds, and so an enormous weight.
_PAIR_BOUND = 3.0
_SLOPE_PENALTY = 0.7  # there are far fewer inputs than products, so fewer of them enter by chance


class Pairs(Member):
    """Pairwise interactions: a sparse quadratic in the selected inputs."""

    name = "pairs"
    required = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        k = space.n_selected
        return {
            "products": Layer(zeros(k, k), FULL_PENALTY),
            "slopes": Layer(zeros(k, 1), _SLOPE_PENALTY),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        z = inputs.selected  # (networks, k, rows)
        assert z is not None
        if "bound" in weights:  # older saved fits have none
            z = z.clamp(-weights["bound"], weights["bound"])
        factors = torch.baddbmm(weights["slopes"], weights["products"].triu(), z)  # (networks, k, rows)
        return (factors * z).sum(1) + weights["bias"]

    def start_state(self, space: InputSpace) -> dict[str, Tensor]:
        return {"bound": torch.full((1, 1), _PAIR_BOUND, dtype=torch.float32)}


_WIDTH = 16  # hidden units, at up to a thousand rows
_WIDTH_POWER = 0.3  # of the growth, since more rows support more units
_DIRECTION_START = 0.5  # of a unit's starting input; small, so that training soon outweighs the random start
_DIRECTION_PENALTY = 0.1  # clears a direction of idle covariates, while the unit's height is still small


class Kinks(Member):
    """One hidden layer of rectified linear units on the chosen covariates.

    It starts afresh where the other members correct the first round, since an additive fit to a maximum or a kink
    leaves errors that are harder to learn than the function was.
    """

    name = "kinks"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        """The arms share the units' random directions, and have their own heights."""
        k = space.n_chosen
        width = round(_WIDTH * space.growth**_WIDTH_POWER)
        directions = (
            torch.randn(width, k, generator=generator, dtype=torch.float32) * _DIRECTION_START / k**0.5
        )
        return {
            "directions": Layer(directions, _DIRECTION_PENALTY, per_arm=False),
            "places": Layer(zeros(width, 1), UNPENALIZED, per_arm=False),
            "heights": Layer(zeros(1, width), UNPENALIZED),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        assert inputs.selected is not None
        covariates = inputs.selected[:, 1 : 1 + weights["directions"].shape[2]]  # (networks, k, rows)
        hidden = torch.baddbmm(weights["places"], weights["directions"], covariates).relu_()
        return torch.bmm(weights["heights"], hidden)[:, 0] + weights["bias"] - inputs.offset


class Perceptron(Member):
    """Two hidden layers on the selected inputs. Only fits saved in format version 1 have this member."""

    name = "perceptron"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        z = inputs.selected  # (networks, k, rows)
        assert z is not None
        hidden = torch.baddbmm(weights["first_bias"], weights["first"], z).relu_()  # (networks, width, rows)
        hidden = torch.baddbmm(weights["second_bias"], weights["second"], hidden).relu_()
        return torch.bmm(weights["last"], hidden)[:, 0] / hidden.shape[1] ** 0.5 + weights["bias"]


class Trees(Member):
    """A sum of oblivious trees: each asks the same few questions of every row, and looks the answers up in a table.

    No gradient reaches a threshold, so `boosting` grows the weights. They are `covariates` and `thresholds`
    (networks, trees, depth), `leaves` (networks, trees, 2 ** depth), and `slope` (networks, 1) on the prediction of
    the earlier rounds.
    """

    name = "trees"
    optimism = 2  # the number of trees

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        leaf = find_leaves(inputs.features, weights["covariates"], weights["thresholds"])
        return weights["leaves"].gather(2, leaf).sum(1) + weights["slope"] * inputs.offset


def find_leaves(z: Tensor, covariates: Tensor, thresholds: Tensor) -> Tensor:
    """(..., rows) leaf numbers, from (covariates, rows) and (..., depth) questions. Bit d is answer d."""
    asked = z.index_select(0, covariates.flatten()).unflatten(0, covariates.shape)
    bits = 2 ** torch.arange(covariates.shape[-1], device=z.device).to(z)
    return (bits @ asked.gt_(thresholds[..., None])).long()


# Standard deviations. An index that rests on a rare indicator reaches 20 on a few rows, which may all be unlabeled, and
# its square would give them predictions far beyond any outcome.
_INDEX_BOUND = 4.0


class Ridge(Member):
    """A dense linear model of the covariates, their squares, and the indices that predict the treatment.

    `ridge` solves for the weights. Like the trees, it replaces what the earlier rounds predict.
    """

    name = "ridge"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        terms = index_terms(weights["directions"], inputs.features)  # (networks, terms, rows)
        on_indices = torch.bmm(weights["on_indices"][:, None], terms)[:, 0]
        return _affine(weights["bias"], weights["slopes"], inputs.features) + on_indices - inputs.offset


def index_terms(directions: Tensor, features: Tensor) -> Tensor:
    """(..., 2 × indices, rows): the indices along (..., indices, covariates) directions, and then their squares."""
    indices = (directions @ features[: directions.shape[-1]]).clamp(-_INDEX_BOUND, _INDEX_BOUND)
    return torch.cat([indices, _SQUARE_GAIN * (indices.square() - 1)], dim=-2)


_KERNEL_CELLS = 200_000  # rows times centers at a time, which stay in the processor's cache
_NARROWEST_GAP = 1e-9  # closer knots are a tie, and have the same score


class Process(Member):
    """The posterior mean of a Gaussian process: a linear model, plus a kernel of some height at each of its centers.

    `process` solves for the weights. Like the trees, it replaces what the earlier rounds predict.
    """

    name = "process"
    optimism = 9  # its amplitudes and length scales

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        output = _affine(weights["bias"], weights["slopes"], inputs.features) - inputs.offset
        size = max(_KERNEL_CELLS // weights["centers"].shape[2], 1)
        for network, total in enumerate(output):
            own = {name: value[network] for name, value in weights.items()}
            scores = normal_scores(inputs.features[own["covariates"]], own["knots"], own["at_knots"])
            points = scores * own["scales"][:, None]  # (leading covariates, rows)
            smooth = [
                rational_quadratic(part, own["centers"]) @ own["heights"] for part in points.split(size, 1)
            ]
            total += own["on_scores"] @ scores + torch.cat(smooth)
        return output


def normal_scores(z: Tensor, knots: Tensor, at_knots: Tensor) -> Tensor:
    """(covariates, rows), by linear interpolation in (covariates, knots) tables, and constant beyond them."""
    ramps = (z[:, None] - knots[:, :-1, None]).div_(knots.diff().clamp(min=_NARROWEST_GAP)[:, :, None])
    return torch.baddbmm(at_knots[:, :1, None], at_knots.diff()[:, None], ramps.clamp_(0, 1))[:, 0]


def rational_quadratic(left: Tensor, right: Tensor) -> Tensor:
    """(left rows, right rows) 1 / (1 + r² / 2), for the distances r between two sets of (dimensions, rows) points."""
    # With two more dimensions, one product gives 1 + |u|² / 2 + |v|² / 2 − u · v.
    half_left = left.square().sum(0, keepdim=True) / 2
    half_right = right.square().sum(0, keepdim=True) / 2
    left = torch.cat([-left, half_left + 1, torch.ones_like(half_left)])
    right = torch.cat([right, torch.ones_like(half_right), half_right])
    return (left.T @ right).reciprocal_()


class Stepwise(Member):
    """A sum of a few products of slopes, hinges and steps.

    `stepwise` searches for the terms. Like the trees, it replaces what the earlier rounds predict.
    """

    name = "stepwise"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        outputs = []
        for network, coefficients in enumerate(weights["coefficients"]):
            used = coefficients != 0
            factors = evaluate_factors(
                inputs.features, weights["covariates"][network, used], weights["shapes"][network, used]
            )
            outputs.append(coefficients[used] @ factors.prod(1))
        return torch.stack(outputs) - inputs.offset


def evaluate_factors(z: Tensor, covariates: Tensor, shapes: Tensor) -> Tensor:
    """(..., rows) slope · z + shift, kept within two bounds. `shapes` is (..., 4) and holds those four numbers."""
    slope, shift, low, high = shapes[..., None].unbind(-2)
    values = z.index_select(0, covariates.flatten()).view(*covariates.shape, z.shape[1])
    return values.mul_(slope).add_(shift).clamp_(low, high)


class Bounds(Member):
    """Keeps what the earlier rounds predict between a `low` and a `high`, which are (networks, 1)."""

    name = "bounds"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        offset = torch.as_tensor(inputs.offset)
        return offset.clamp(weights["low"], weights["high"]) - offset


FIRST_ROUND: tuple[Member, ...] = (SparseLinear(), Additive(), Lasso(), Index())
SECOND_ROUND: tuple[Member, ...] = (Pairs(), Kinks())
THIRD_ROUND: tuple[Member, ...] = (Ridge(), Process(), Stepwise(), Trees())
TRAINED = (*FIRST_ROUND, *SECOND_ROUND, *THIRD_ROUND)
BY_NAME = {member.name: member for member in (*TRAINED, Bounds(), Perceptron())}
