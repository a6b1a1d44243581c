"""Redescending estimating functions, and how to tell their real roots from false ones.

A redescending ψ, such as Tukey's biweight or the Cauchy score, fades to zero on outcomes far from θ. Its mean is
therefore near zero at any θ far from the data, and it has a root in each clump of outliers. `support` measures how
many rows stand behind a root.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.inference.solve.weighted import WeightedEquation

_NOTHING = 1e-100  # a root mean square that only underflow or an exact zero gives
_NUDGE = 1e-6  # of a parameter: far above rounding
_FAR = 1e4  # times a parameter and its probe step, where even the slow Cauchy score has faded
_FADED = 0.05  # of a component's size at the root
_PAST_PEAK = 0.9  # of a row's largest score: beyond 1.6 scales for Cauchy, and 0.6 c for Tukey
_ROWS = 500  # enough to tell a share to a few per cent
_OUTCOMES = 33  # quantiles at which a row's ψ is traced, which place its peak as finely


def vanishes(weighted: WeightedEquation, theta: Tensor) -> bool:
    """Whether some component is zero on every row, and stays so when θ moves a little."""
    nudges = (_NUDGE * (theta.abs() + _NUDGE)).diag()
    points = [theta, *(theta + nudges), *(theta - nudges)]
    sizes = torch.stack([weighted.size(weighted.values(point)) for point in points])
    return bool((sizes < _NOTHING).all(0).any())


def fading_components(weighted: WeightedEquation, theta: Tensor) -> Tensor:
    """(d,) bool: the components that die away on both sides of some parameter."""
    probe = weighted.probe(theta)
    fading = torch.zeros_like(theta, dtype=torch.bool)
    # At the very edge of the data ψ is zero on every row, so its size is taken from beside θ too.
    nearby = [theta, *(theta + probe.diag()), *(theta - probe.diag())]
    sizes = torch.stack([weighted.size(weighted.trial_values(at)) for at in nearby])
    limit = _FADED * sizes.nan_to_num(0, 0).amax(0)
    for step in (_FAR * (probe + theta.abs())).diag():
        above = weighted.size(weighted.trial_values(theta + step))
        below = weighted.size(weighted.trial_values(theta - step))
        fading |= (above < limit) & (below < limit)
    return fading


def support(weighted: WeightedEquation, theta: Tensor, fading: Tensor, guesses: Sequence[Tensor]) -> float:
    """The share of rows that the fading components do not discount as outliers.

    Each row's ψ is traced over the observed outcomes. The row counts if its outcome lies between the trough and
    the peak of that curve, or little beyond. Rows on which ψ is zero here and at all the guesses, as
    outside a subgroup, have no say.
    """
    if not fading.any():
        return 1.0
    sample = weighted.sample
    values = weighted.values(theta)[:, fading]
    if not values.isfinite().all():
        return 0.0
    thinned = weighted.thinned(_ROWS)
    few = thinned.sample
    grid = _outcome_grid(sample.y, values)
    # Point 0 is each row's own outcome.
    outcomes = torch.stack([few.y, *(value.repeat(len(few.y)) for value in grid)])  # (points, rows)
    curves = torch.stack([weighted.equation.evaluate(y, few.x, theta)[:, fading] for y in outcomes])
    varies = curves.amax(0) > curves.amin(0)  # (rows, components)
    if not varies.any():  # these components do not involve the outcome
        return float(values.any())

    counted = varies & _is_inlier(outcomes, curves)
    has_say = varies
    for guess in guesses:
        has_say = has_say | (thinned.trial_values(guess)[:, fading].abs() > 0)
    shares = (few.weight @ counted.double()) / (few.weight @ has_say.double())
    return float(shares[varies.any(0)].min())


def _outcome_grid(y: Tensor, values: Tensor) -> Tensor:
    """Evenly spaced quantiles of the outcome, and the outcomes of the rows with the most extreme values of ψ."""
    extreme_rows = torch.cat([values.argmax(0), values.argmin(0)])
    ranks = torch.linspace(0, len(values) - 1, _OUTCOMES).long()
    return torch.cat([y.sort().values[ranks], y[extreme_rows]])


def _is_inlier(outcomes: Tensor, curves: Tensor) -> Tensor:
    """(rows, components): whether a row lies between its curve's trough and peak, or has a ψ nearly as large.

    `curves` holds ψ at the (points, rows) outcomes, of which the first is the row's own.
    """
    actual = curves[0]
    peak, peak_point = curves.max(0)
    trough, trough_point = curves.min(0)
    # A curve of one sign has a single extreme, which then serves as both ends.
    top = torch.where(peak > 0, peak_point, trough_point)
    bottom = torch.where(trough < 0, trough_point, peak_point)
    own_outcome = outcomes[0][:, None]
    to_top = outcomes.T.gather(1, top) - own_outcome
    to_bottom = outcomes.T.gather(1, bottom) - own_outcome
    between = to_top * to_bottom <= 0

    extreme = torch.where(actual > 0, peak, -trough)
    nearly_extreme = (actual != 0) & (actual.abs() >= _PAST_PEAK * extreme)
    return between | nearly_extreme
