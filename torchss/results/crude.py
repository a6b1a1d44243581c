"""The arms' parameters as observed on the labeled rows, with no adjustment for the covariates."""

import numpy as np
import torch

from torchss.data.rows import Rows
from torchss.estimands.base import Equation, Sample
from torchss.inference.estimation import Solution
from torchss.inference.joint import Joint, Makeup
from torchss.results.measures import Measure


def crude_joint(solution: Solution, measure: Measure, rows: Rows, weight: np.ndarray) -> Joint | None:
    """Averages get a sandwich covariance, and quantiles and tail means a zero one. Other kinds get None."""
    if not measure.is_average and measure.kind not in ("quantile", "tail"):
        return None
    equation = solution.equation
    y, x = torch.tensor(rows.y), equation.features(torch.tensor(rows.x))
    parts = []
    for target in solution.targets:
        share = torch.tensor(weight * (rows.arm == target.arm))
        sample = Sample(y, x, share / share.sum())
        parts.append(_average(equation, sample) if measure.is_average else _point(equation, sample))
    theta, by_row, loadings = (torch.cat(part, dim=-1).numpy() for part in zip(*parts, strict=True))
    influence, leverage, scale = by_row, loadings, 1.0
    if rows.cluster.min() >= 0:
        clusters, index = np.unique(rows.cluster, return_inverse=True)
        influence, leverage = np.zeros((2, len(clusters), len(theta)))
        np.add.at(influence, index, by_row)
        np.add.at(leverage, index, loadings)
        scale = len(clusters) / (len(clusters) - 1)
    cov, row_cov = scale * influence.T @ influence, by_row.T @ by_row
    effective_rows = 1 / np.square(loadings).sum(axis=0)
    return Joint(theta, cov, Makeup(cov, row_cov, row_cov, influence, leverage, effective_rows, by_row))


def _average(equation: Equation, sample: Sample) -> tuple[torch.Tensor, ...]:
    """θ (d,), and each row's influence and share of the weight (rows, d)."""
    zero = sample.y.new_zeros(len(equation.names))
    values = equation.evaluate(sample.y, sample.x, zero)
    member = (values - equation.evaluate(sample.y, sample.x, zero + 1)).round()
    loadings = sample.weight[:, None] * member / (sample.weight @ member)
    theta = (loadings * values).sum(0)
    return theta, loadings * (values - theta), loadings


def _point(equation: Equation, sample: Sample) -> tuple[torch.Tensor, ...]:
    kept = sample.weight > 0
    theta = equation.start(Sample(sample.y[kept], sample.x[kept], sample.weight[kept]))
    loadings = sample.weight[:, None].expand(-1, len(theta))
    return theta, torch.zeros_like(loadings), loadings
