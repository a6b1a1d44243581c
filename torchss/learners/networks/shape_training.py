"""Penalized maximum likelihood for the outcome's distribution, in all folds and arms together.

The model is that of `shape`. Each arm's outcomes are put into bins, and the network starts from a regression of their
normal scores on the predicted mean. A few steps of proximal Adam then raise the likelihood of each row's bin.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import logit, ndtri
from torch import Tensor
from torch.nn.functional import pad

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import Scheduled, train
from torchss.learners.models import OutcomeModel
from torchss.learners.networks.loss import fit_excess
from torchss.learners.networks.portfolio import Portfolio
from torchss.learners.networks.shape import FAR, MOST_LOGIT, N_HEADS, NetworkOutcome, heads, mean_basis
from torchss.learners.networks.stack import ProximalAdam
from torchss.learners.networks.stacked_rows import StackedRows, growth
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

_MOST_ROWS = 8_000  # per arm; the shape has few parameters, so more rows add time and little else
_BINS_PER_ROOT_ROW = 2.5  # finer bins resolve quantiles better, with fewer rows behind each cut
_FEWEST_BINS = 48  # so that a small arm keeps most of its outcomes as nodes
_MOST_BINS = 96  # every later score costs time in proportion to the bins
_BINS_PER_TIE = 8  # a tied value takes two edges, so ties get at most a quarter of them
_COMMON_TIE = 2  # rows; a value must be more frequent than this to get a bin to itself
_FEW_KNOTS = 4  # three ramps, for a rough dependence on the mean
_MANY_KNOTS = 9  # eight ramps, for a finer one
_MANY_KNOTS_ROWS = 1_000  # the rows that support the finer one
_LOWEST_KNOT = 0.02  # a quantile level, kept off the extreme, which single rows decide
_KNOT_RANGE = 0.96  # leaves as much above the highest knot
_SMALLEST_ATOM = 0.05  # of the rows; a rarer tie has too few to learn its dependence on x
_SMALLEST_ATOM_ROWS = 4  # likewise, in a small arm
_ORDINAL_SHARE = 0.1  # of an inner tie's rows start in the ordinal part, which keeps its bin open
_LEAST_ATOM_LOGIT = -2  # low enough to leave most to the cuts, and high enough to have a gradient
_RIDGE = 0.1  # rows' worth; only keeps the starting regression solvable when ramps coincide
_LOGISTIC_SCALE = 1.7  # sigmoid(1.7 z) is close to the normal distribution function
_LEAST_SPREAD = 0.03  # in normal scores; keeps an almost deterministic outcome from starting saturated
_LEAST_TAIL = 1e-6  # keeps the cuts of empty bins finite
_LEAST_GAP = 1e-4  # keeps the logarithms of their gaps finite

_STEPS = 45  # few, since the start is close and nothing validates
_STEPS_POWER = 0.4  # of the growth, since more rows allow more steps
_RATE = 0.065  # lets a weight travel about one unit in those steps
_RATE_REMAINDER = 1.02  # its excess over 1 keeps the cosine decay from stopping the last steps altogether
_FLOOR = 0.003  # under Adam's divisor, so that a gradient of almost nothing takes no full step
_FEATURE_PACE = 0.5  # of the rate: the features' weights are many and mostly noise, so they move warily
_FEATURE_FLOOR = 0.05  # higher than the others' floor, for the same reason
_ROUGHNESS = 4  # rows' worth of ridge, which pulls sharpness and atom toward not depending on the mean
_LEAST_LIKELIHOOD = 1e-8  # bounds the loss of an outlier
_PENALTY_EVERY = 10  # steps; the penalty changes slowly, and setting it takes time
_RELAXATION = 2  # a weight this many thresholds large keeps 1/e of its penalty
# The standard deviation of one row's gradient, for each head.
_LOCATION_NOISE = 0.58  # per unit of sharpness: √(1/3), from the information of a logistic location
_SHARPNESS_NOISE = 1.2  # likewise √1.43, for its log scale
_ATOM_NOISE = 0.35  # √(p (1 − p)) for an atom of about one row in seven


def train_shapes(
    data: StackedRows, portfolio: Portfolio, outputs: list[Tensor], effort: float, runtime: Runtime
) -> list[OutcomeModel]:
    """One model for each arm, around the portfolio's (folds, rows) outputs for that arm's rows."""
    arms = [_start_arm(data, portfolio, arm, output) for arm, output in enumerate(outputs)]
    n_steps = max(round(_STEPS * growth(min(data.n_rows, 2 * _MOST_ROWS)) ** _STEPS_POWER * effort), 1)
    module = _Shapes(arms, n_steps)
    train(module, range(n_steps), runtime.for_work(heavy=False).named("distribution"))
    module = module.cpu().float().requires_grad_(False)
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise EstimationError("The network for the outcome's distribution diverged. Train in full precision.")
    return [
        NetworkOutcome(
            nodes=arm.nodes.flatten(),
            portfolio=portfolio,
            arm=index,
            knots=arm.knots,
            on_mean=module.on_mean[index].data,
            on_features=module.on_features[index].data,
            cuts=_cuts(module.spacings[index].data, arm.used),
            atom=arm.atom,
            excess=fit_excess(data, index, outputs[index]),
        )
        for index, arm in enumerate(arms)
    ]


@dataclass(frozen=True)
class _ArmStart:
    """One arm's rows and starting values. J is the number of bins."""

    features: Tensor  # (features, rows)
    penalty: Tensor  # (features,)
    knots: Tensor  # (folds, knots)
    basis: Tensor  # (folds, basis, rows)
    weight: Tensor  # (folds, rows), summing to 1
    bin: Tensor  # (folds, rows)
    nodes: Tensor  # (folds, J)
    used: Tensor  # (folds, J − 1): which cuts are real, the rest being padding
    atom: Tensor  # (folds, J): 1 at the point mass, if there is one
    spacings: Tensor  # (folds, J − 1): the first cut, then the logarithms of the gaps
    on_mean: Tensor  # (folds, heads, basis)


def _start_arm(data: StackedRows, portfolio: Portfolio, arm: int, output: Tensor) -> _ArmStart:
    """Bin an arm's outcomes and choose its start, from the portfolio's (folds, rows) output for its rows."""
    rows = data.groups[arm][:_MOST_ROWS]
    folds = data.folds
    output = output[:, :_MOST_ROWS]
    y = folds.target[rows, 0]
    train = folds.train[:, rows]
    n_bins = int(np.clip(_BINS_PER_ROOT_ROW * len(rows) ** 0.5, _FEWEST_BINS, _MOST_BINS))
    knots = _knots(output, train)
    basis = mean_basis(output, knots)
    by_fold = [
        _start_fold(y, seen, folds.weight[rows], design, n_bins)
        for seen, design in zip(train, basis.double().numpy(), strict=True)
    ]
    stacked = {name: torch.as_tensor(np.stack([fold[name] for fold in by_fold])) for name in by_fold[0]}
    features = portfolio.features(torch.as_tensor(folds.x[rows]))
    # The largest gradient that noise of unit variance tends to give any feature.
    noise = math.sqrt(2 * math.log(2 * len(features)) / len(rows))
    return _ArmStart(features, portfolio.features.penalties() * noise, knots, basis, **stacked)


def _knots(output: Tensor, train: np.ndarray) -> Tensor:
    """(folds, knots): quantiles of the predicted mean over each fold's training rows."""
    n_knots = _FEW_KNOTS if output.shape[1] < _MANY_KNOTS_ROWS else _MANY_KNOTS
    levels = _LOWEST_KNOT + _KNOT_RANGE * torch.linspace(0, 1, n_knots, dtype=torch.float32)
    return torch.stack(
        [mean[torch.as_tensor(seen)].quantile(levels) for mean, seen in zip(output, train, strict=True)]
    )


def _start_fold(
    y: np.ndarray, seen: np.ndarray, weight: np.ndarray, design: np.ndarray, n_bins: int
) -> dict[str, np.ndarray]:
    """One fold's slice of the fields of _ArmStart, from the rows it has `seen` and its (basis, rows) design."""
    edges, nodes = _bins(y[seen], n_bins)
    bins = np.where(seen, np.searchsorted(edges, y).clip(max=len(edges) - 1), 0)
    ties = np.bincount(bins[seen], y[seen] == nodes[bins[seen]], minlength=n_bins)
    has_atom = ties.max() > max(_SMALLEST_ATOM * seen.sum(), _SMALLEST_ATOM_ROWS) and len(edges) > 2
    atom = np.zeros(n_bins, dtype=bool)
    if has_atom:
        atom[ties.argmax()] = True
    # A tie at either end may be censoring, which the cuts describe. An inner one starts in the atom.
    in_atom = atom[bins] & (0 < ties.argmax() < len(edges) - 1)
    ordinal = seen * np.where(in_atom, _ORDINAL_SHARE, 1)  # (rows,)
    shares = np.bincount(bins, ordinal, minlength=n_bins) / ordinal.sum()  # (J,)
    normal_scores = ndtri((shares.cumsum() - shares / 2)[bins])
    cuts = ndtri(shares.cumsum()[:-1].clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    return {
        "weight": (seen * weight / (seen @ weight)).astype(np.float32),
        "bin": bins,
        "nodes": np.pad(nodes, (0, n_bins - len(nodes)), "edge"),
        "used": np.arange(n_bins - 1) < len(edges) - 1,
        "atom": atom.astype(np.float32),
        "spacings": np.r_[cuts[0], np.log(np.diff(cuts).clip(min=_LEAST_GAP))].astype(np.float32),
        "on_mean": _start_heads(design, normal_scores, ordinal, seen.sum()).astype(np.float32),
    }


def _start_heads(design: np.ndarray, scores: np.ndarray, ordinal: np.ndarray, n_seen: int) -> np.ndarray:
    """(heads, basis): a regression of normal scores on the mean, with constant sharpness and atom."""
    gram = design * ordinal @ design.T + _RIDGE * np.eye(len(design))
    slopes = np.linalg.solve(gram, design * ordinal @ scores)
    spread = np.sqrt(np.average((scores - slopes @ design) ** 2, weights=ordinal))
    on_mean = np.zeros((N_HEADS, len(design)))
    on_mean[0] = slopes
    on_mean[1, 0] = np.log(_LOGISTIC_SCALE / max(spread, _LEAST_SPREAD))
    on_mean[2, 0] = max(logit(1 - ordinal.sum() / n_seen), _LEAST_ATOM_LOGIT)
    return on_mean


def _bins(y: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Upper edges of at most `size` bins, finer in the tails and with ties apart; and a node in each."""
    values, counts = np.unique(y, return_counts=True)
    heavy = np.argsort(-counts, kind="stable")[: size // _BINS_PER_TIE]
    heavy = heavy[counts[heavy] > max(len(y) / size, _COMMON_TIE)]
    levels = (1 - np.cos(np.linspace(0, np.pi, size - 2 * len(heavy) + 1)[1:])) / 2
    # A heavy tie gets an edge at its own value and one at the value below.
    ends = np.r_[np.searchsorted(counts.cumsum(), levels * len(y) - 1e-9), heavy, heavy - 1]
    edges = values if len(values) <= size else values[np.unique(ends.clip(0, len(values) - 1))]
    by_bin = np.split(np.sort(y), np.searchsorted(np.sort(y), edges[:-1], side="right"))
    return edges, np.array([_node(outcomes) for outcomes in by_bin])


def _node(outcomes: np.ndarray) -> float:
    """The outcome nearest the bin's mean. The nudge settles a two-row bin alike in any unit."""
    return outcomes[np.abs(outcomes - outcomes.mean() + 1e-6 * np.ptp(outcomes)).argmin()]


def _cuts(spacings: Tensor, used: Tensor) -> Tensor:
    """(folds, J + 1), increasing from −FAR to FAR."""
    inner = torch.cat([spacings[:, :1], spacings[:, 1:].exp()], dim=1).cumsum(1)
    return pad(pad(torch.where(used, inner, FAR), (1, 0), value=-FAR), (0, 1), value=FAR)


def _likelihood(arm: _ArmStart, cuts: Tensor, location: Tensor, sharpness: Tensor, atom: Tensor) -> Tensor:
    """(folds, rows): the probability of each row's bin."""
    low = ((cuts.gather(1, arm.bin) - location) * sharpness).clamp(-MOST_LOGIT, MOST_LOGIT)
    high = ((cuts.gather(1, arm.bin + 1) - location) * sharpness).clamp(-MOST_LOGIT, MOST_LOGIT)
    # This is sigmoid(high) − sigmoid(low), without its cancellation in the upper tail.
    ordinal = high.sigmoid() * (-low).sigmoid() * -(low - high).expm1()
    at_atom = atom.sigmoid() * arm.atom.sum(1, keepdim=True)
    return torch.lerp(ordinal.float(), arm.atom.gather(1, arm.bin), at_atom)


def _feature_penalty(arm: _ArmStart, on_features: Tensor, sharpness: Tensor) -> Tensor:
    """(folds, heads, features): the noise level of each head's gradient, fading on clear effects."""
    location = (arm.weight * sharpness.square()).sum(1).sqrt() * _LOCATION_NOISE  # (folds,)
    others = [torch.full_like(location, level) for level in (_SHARPNESS_NOISE, _ATOM_NOISE)]
    noise = torch.stack([location, *others], 1)[:, :, None]  # (folds, heads, 1)
    fading = (-on_features.abs() * noise / (_RELAXATION * arm.penalty)).exp()
    return arm.penalty * noise * fading


class _Shapes(Scheduled):
    """The LightningModule that holds every arm's cuts and heads."""

    def __init__(self, arms: list[_ArmStart], n_steps: int) -> None:
        super().__init__()
        self.arms = arms
        self.n_steps = n_steps
        self.spacings = torch.nn.ParameterList(arm.spacings.clone() for arm in arms)
        self.on_mean = torch.nn.ParameterList(arm.on_mean.clone() for arm in arms)
        self.on_features = torch.nn.ParameterList(
            arm.spacings.new_zeros(len(arm.spacings), N_HEADS, len(arm.features)) for arm in arms
        )

    def on_fit_start(self) -> None:
        # Training never reads the nodes, whose float64 Apple's MPS would refuse.
        self.arms = to_device([replace(arm, nodes=arm.nodes.float()) for arm in self.arms], self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The first parameter groups are the arms' weights on the features, in order."""
        self.optimizer = ProximalAdam(
            {"params": [weight]} for weight in (*self.on_features, *self.spacings, *self.on_mean)
        )
        return self.optimizer

    def training_step(self, step: int) -> Tensor:
        """Minus the log likelihood plus the ridge penalty, summed over arms and folds. The optimizer applies L1."""
        self._set_rates(step)
        total = self.spacings[0].new_zeros(())
        for index, arm in enumerate(self.arms):
            on_mean = self.on_mean[index]
            on_features = self.on_features[index]
            location, sharpness, atom = heads(on_mean, on_features, arm.basis, arm.features)
            likelihood = _likelihood(arm, _cuts(self.spacings[index], arm.used), location, sharpness, atom)
            roughness = on_mean[:, 1:, 1:].square().sum() * _ROUGHNESS / arm.bin.shape[1]
            total = total - (arm.weight * (likelihood + _LEAST_LIKELIHOOD).log()).sum() + roughness
            if step % _PENALTY_EVERY == 0:
                penalty = _feature_penalty(arm, on_features.detach(), sharpness.detach())
                self.optimizer.param_groups[index]["penalty"] = penalty
        return total

    def _set_rates(self, step: int) -> None:
        rate = _RATE * (_RATE_REMAINDER + math.cos(math.pi * step / self.n_steps)) / 2
        for settings in self.optimizer.param_groups[: len(self.arms)]:
            settings.update(lr=rate * _FEATURE_PACE, floor=_FEATURE_FLOOR)
        for settings in self.optimizer.param_groups[len(self.arms) :]:
            settings.update(lr=rate, floor=_FLOOR)
