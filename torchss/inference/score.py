"""The score of one arm: g = φ + (R / ρ) (1{T = t} / π) (ψ − φ)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.estimands.base import Equation, Sample
from torchss.inference.blocks import Block, Split
from torchss.inference.roots import find_root
from torchss.inference.weighted import WeightedEquation
from torchss.learners.stacked import DistributionModel, FoldModel, RegressionModel
from torchss.runtime.execution import Runtime, to_device

_PSI_CELLS = 4_000_000


@dataclass(frozen=True)
class Target:
    """The potential outcome of one arm, among everyone or among the rows of one arm."""

    arm: int
    among: int | None = None

    def balancing_weight(self, block: Block) -> Tensor:
        """1{T = t} P(population | x) / π_t(x), on labeled rows."""
        own = (block.arm == self.arm).to(block.x.dtype)
        if self.among == self.arm:
            return own
        return (
            own
            * (1 if self.among is None else block.propensity[:, self.among])
            / block.propensity[:, self.arm]
        )


@dataclass(frozen=True)
class Terms:
    """A row contributes base + correction / ρ if it is labeled, and base otherwise."""

    base: Tensor  # (rows, d)
    base_mass: Tensor  # (rows,): the same for the size of the population
    correction: Tensor | None = None
    correction_mass: Tensor | None = None


def weighted_sample(split: Split, equation: Equation, target: Target) -> Sample:
    pieces = []
    for block in split.labeled:
        own = block.arm == target.arm
        weight = block.weight * target.balancing_weight(block) / block.labeling
        pieces.append((block.y[own], equation.features(block.x[own]), weight[own]))
    y, x, weight = (torch.cat(parts) for parts in zip(*pieces, strict=True))
    return Sample(y, x, weight / weight.sum())


class Score:
    """ψ and its conditional expectation φ for one target, ready to be evaluated on any block."""

    def __init__(self, split: Split, equation: Equation, target: Target, runtime: Runtime) -> None:
        self.equation, self.target = equation, target
        self.treatment_always_seen = split.study.unlabeled.all_have_treatment
        sample = weighted_sample(split, equation, target)
        self.weighted = WeightedEquation(equation, sample)
        self.start = find_root(self.weighted)
        self.smooth = self.weighted.smooth_components(self.start)
        self._ends = torch.stack([sample.y.min(), sample.y.max()])
        self._span = float(self._ends[1] - self._ends[0]) or 1.0

        # A component that is a straight line in y needs only the conditional mean, from any learner.
        values = self.weighted.values(self.start)
        bend = (values - self._along_chord(sample.y, sample.x, self.start)).abs().amax(0)
        self.linear = bend <= 1e-9 * self.weighted.size(values)
        self._all_linear = bool(self.linear.all())
        model = split.fit.outcome_models[target.arm]
        self._nodes = model.nodes if isinstance(model, DistributionModel) else None
        self._regression: FoldModel | None = None
        self.needs_refit = isinstance(model, RegressionModel) and not self._all_linear
        self.refit(split, self.start, runtime)

    @property
    def differentiable(self) -> Tensor:
        """The components whose row of H is the exact derivative of the mean of g over all rows."""
        return self.linear & self.smooth & (self.equation.jacobian is None)

    def doubts(self) -> list[str]:
        own = self.equation.doubts
        messages = [] if own is None else own(self.weighted.sample)
        if (own is None or self.equation.jumps) and not self.smooth.all():
            messages += self.weighted.doubts_about_jumps(self.start, self.smooth)
        return messages

    def refit(self, split: Split, theta: Tensor, runtime: Runtime) -> None:
        """Regress ψ(θ) on x, if the outcome model is a plain regressor."""
        model = split.fit.outcome_models[self.target.arm]
        if self.needs_refit and isinstance(model, RegressionModel):
            source = torch.as_tensor(self.equation.regress_as or range(len(theta)), device=theta.device)
            source = torch.where(self.linear, source[~self.linear][0], source)  # linear ones are not used
            fitted, self._regression_columns = source.unique(return_inverse=True)
            self._regression = to_device(
                model.regress(self.weighted.values(theta)[:, fitted], runtime), split.device
            )

    def terms(self, block: Block, theta: Tensor) -> Terms:
        x = self.equation.features(block.x)
        phi = self._phi(block, x, theta)
        among = self.target.among
        if among is None:
            mass = actual = torch.ones_like(block.weight)
        else:
            actual = (block.arm == among).to(phi.dtype)
            mass = actual if self.treatment_always_seen else block.propensity[:, among]
        if not block.is_labeled:
            return Terms(mass[:, None] * phi, mass)
        residual = self.target.balancing_weight(block)[:, None] * (self._psi(block, x, theta) - phi)
        return Terms(mass[:, None] * phi, mass, residual + (actual - mass)[:, None] * phi, actual - mass)

    def residuals(self, block: Block, theta: Tensor) -> Tensor:
        """ψ − φ, which has a meaning on the arm's labeled rows."""
        x = self.equation.features(block.x)
        return self._psi(block, x, theta) - self._phi(block, x, theta)

    def _psi(self, block: Block, x: Tensor, theta: Tensor) -> Tensor:
        # Rows of other arms get weight zero; they are given an outcome at which ψ is known to be defined.
        return self.equation.evaluate(
            torch.where(block.arm == self.target.arm, block.y, self._ends[0]), x, theta
        )

    def _phi(self, block: Block, x: Tensor, theta: Tensor) -> Tensor:
        along_chord = self._along_chord(block.mean(self.target.arm), x, theta)
        if self._all_linear:
            return along_chord
        if self._regression is not None:
            curved = self._regression.predict(block.x, block.share)[:, self._regression_columns]
        else:
            curved = self._over_nodes(block.node_weights(self.target.arm), x, theta.detach())
        return torch.where(self.linear, along_chord, curved)

    def _along_chord(self, y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """ψ interpolated between the smallest and largest outcome, so it is never called off the support."""
        x = x if x.shape[1] else x[:1]
        low, high = (self.equation.evaluate(end.repeat(len(x)), x, theta) for end in self._ends)
        return low + ((y - self._ends[0]) / self._span)[:, None] * (high - low)

    def _over_nodes(self, weights: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        nodes = self._nodes
        assert nodes is not None
        if not x.shape[1]:
            return weights @ self.equation.evaluate(nodes, x.new_empty(len(nodes), 0), theta)
        size, pieces = max(_PSI_CELLS // (len(nodes) * max(len(theta), x.shape[1])), 1), []
        for own_weights, own_x in zip(weights.split(size), x.split(size), strict=True):
            values = self.equation.evaluate(
                nodes.repeat(len(own_x)), own_x.repeat_interleave(len(nodes), 0), theta
            )
            pieces.append((own_weights[:, None] @ values.reshape(len(own_x), len(nodes), -1))[:, 0])
        return torch.cat(pieces)
