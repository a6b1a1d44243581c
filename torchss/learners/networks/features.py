"""The networks' input layer: robustly scaled covariates and a dictionary of one-covariate shapes.

It is built from covariates alone, never from a treatment or an outcome, so all folds can share it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.learners.solvers import at_most_two_values
from torchss.runtime.devices import as_tensor

# These three define the features that saved weights describe, so changing one needs a migration.
_LINEAR_RANGE = 4.0  # standard deviations; beyond it a covariate grows logarithmically, to tame outliers
_WAVES = 3  # enough for a smooth curve with two turns; the ramps supply finer detail
_NARROWEST_RAMP = 1e-5  # closer knots are a tie, whose ramp would magnify rounding

_FIT_ROWS = 5_000  # enough to place the quantiles; more only take longer to sort
_TRIMMED = (0.005, 0.995)  # quantiles; a few outliers must not set the scale, while a long tail should count
_KNOT_LEVELS = (0.01, 0.99)  # of the outer knots, kept off the extremes, which single rows decide
_CONSTANT_SPREAD = 0.02  # a shape that varies less adds nothing to the covariate, and is dropped
_LEAST_SPREAD = 0.2  # caps the gain, so that a shape that rests on a few rows is not magnified
_PENALTIES = (1.0, 1.0, 1.45, 1.55)  # by kind: the more numerous and local a kind, the more evidence it needs


@dataclass(frozen=True)
class Features:
    """A basis expansion of the covariates, with the constants that standardize it.

    The features are the p scaled covariates z, and then gain · (shape(z) − slope · z − shift) for each shape of each
    curved covariate. The shapes are a square, a few cosine waves over the ranks, and a ramp for each quantile bin.
    """

    center: Tensor  # (p,) float64
    scale: Tensor  # (p,); infinite for a constant covariate
    curved: Tensor  # the covariates with more than two values
    knots: Tensor  # (ramps + 1, curved, 1) quantiles
    shift: Tensor  # (shapes, curved, 1): each shape is standardized, and the smooth ones made orthogonal to z
    slope: Tensor
    gain: Tensor
    kept: Tensor  # the shapes that are not constant, as indices into shapes × curved

    @staticmethod
    def fit(x: np.ndarray, n_ramps: int) -> "Features":
        """Place the knots and standardize the shapes, on evenly spaced rows of the (rows, p) covariates."""
        x = x[:: math.ceil(len(x) / _FIT_ROWS)]
        two_valued = at_most_two_values(x)
        center, scale = _robust_scaling(x, two_valued)
        curved = torch.as_tensor(np.flatnonzero(~two_valued))
        z = _standardize(as_tensor(x, torch.device("cpu")), center, scale)[curved]  # (curved, rows)
        ranks = torch.linspace(*_KNOT_LEVELS, n_ramps + 1, dtype=torch.float32) * (len(x) - 1)
        knots = z.sort(dim=1).values[:, ranks.round().long()].T[:, :, None].contiguous()

        shapes = _shapes(z, knots, z.new_empty(1 + _WAVES + n_ramps, *z.shape))  # (shapes, curved, rows)
        centered = z - z.mean(1, keepdim=True)
        variance = centered.square().mean(1, keepdim=True).clamp(min=1e-12)
        slope = (shapes * centered).mean(2, keepdim=True) / variance
        slope[1 + _WAVES :] = 0  # a ramp stays flat outside its bin
        shapes = shapes - slope * z
        shift = shapes.mean(2, keepdim=True)
        spread = (shapes - shift).square().mean(2, keepdim=True).sqrt()
        kept = (spread > _CONSTANT_SPREAD).flatten().nonzero()[:, 0]
        return Features(center, scale, curved, knots, shift, slope, 1 / spread.clamp(min=_LEAST_SPREAD), kept)

    def __call__(self, x: Tensor) -> Tensor:
        """(features, rows) in float32. The first p are the scaled covariates."""
        z = _standardize(x, self.center, self.scale)
        curved = z[self.curved]
        smooth = slice(1 + _WAVES)  # a ramp has no slope to take off
        # This is filled in place, since copies cost the most.
        features = z.new_empty(len(z) + self.shift.numel(), z.shape[1])
        features[: len(z)] = z
        shapes = _shapes(curved, self.knots, features[len(z) :].view(len(self.shift), *curved.shape))
        shapes[smooth].addcmul_(self.slope[smooth], curved, value=-1)
        shapes.sub_(self.shift).mul_(self.gain)
        if len(self.kept) < self.shift.numel():
            features[len(z) : len(z) + len(self.kept)] = shapes.flatten(0, 1).index_select(0, self.kept)
        return features[: len(z) + len(self.kept)]

    def scaled(self, x: np.ndarray) -> Tensor:
        """(p, rows): the scaled covariates alone."""
        return _standardize(as_tensor(x, self.center.device), self.center, self.scale)

    def by_covariate(self, values: Tensor) -> Tensor:
        """(..., p): sums of (..., features) values over each covariate's features."""
        return values.new_zeros(*values.shape[:-1], self.n_covariates).index_add_(-1, self.parents(), values)

    @property
    def n_covariates(self) -> int:
        return len(self.center)

    @property
    def n_ramps(self) -> int:
        return len(self.knots) - 1

    def parents(self) -> Tensor:
        """(features,): the covariate behind each feature."""
        return torch.cat([torch.arange(self.n_covariates), self.curved.repeat(len(self.shift))[self.kept]])

    def kinds(self) -> Tensor:
        """0 for a linear term, 1 for a square, 2 for a wave and 3 for a ramp."""
        shapes = torch.tensor([1, *[2] * _WAVES, *[3] * self.n_ramps]).repeat_interleave(len(self.curved))
        return torch.cat([shapes.new_zeros(self.n_covariates), shapes[self.kept]])

    def penalties(self) -> Tensor:
        """(features,): the L1 penalty of each, relative to that of a covariate's slope."""
        return torch.tensor(_PENALTIES, dtype=torch.float32)[self.kinds()]


def _robust_scaling(x: np.ndarray, two_valued: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each covariate's center and scale."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    trimmed = np.clip(x, *np.quantile(x, _TRIMMED, axis=0))
    trimmed = np.where(np.ptp(trimmed, axis=0) > 0, trimmed, x)
    # A rare indicator keeps a bounded range, so that a handful of rows cannot steer the fit.
    least_scale = np.where(two_valued, (high - low) / _LINEAR_RANGE, 0)
    scale = np.maximum(trimmed.std(axis=0), least_scale)
    return torch.as_tensor(trimmed.mean(axis=0)), torch.as_tensor(np.where(high > low, scale, np.inf))


def _standardize(x: Tensor, center: Tensor, scale: Tensor) -> Tensor:
    """(covariates, rows) in float32, from (rows, covariates)."""
    z = ((x - center) / scale).clamp(-1e30, 1e30).float().T.contiguous()
    inner = z.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)
    compressed_tail = (z - inner).abs_().log1p_().clamp_(max=_LINEAR_RANGE)
    return inner + compressed_tail.copysign_(z)


def _shapes(z: Tensor, knots: Tensor, out: Tensor) -> Tensor:
    """Fill (shapes, covariates, rows): a square, waves over the covariate's ranks, and a ramp per quantile bin."""
    width = knots[1:] - knots[:-1]  # (ramps, covariates, 1)
    ramps = torch.sub(z, knots[:-1], out=out[1 + _WAVES :])
    ramps.mul_(torch.where(width > _NARROWEST_RAMP, 1 / width, 0)).clamp_(0, 1)
    frequencies = torch.pi * torch.arange(1, _WAVES + 1, dtype=z.dtype, device=z.device)[:, None, None]
    rank = ramps.sum(0) / (width > _NARROWEST_RAMP).sum(0).clamp(min=1)  # (covariates, rows), in [0, 1]
    torch.mul(frequencies, rank, out=out[1 : 1 + _WAVES]).cos_()
    torch.mul(z, z, out=out[0])
    return out
