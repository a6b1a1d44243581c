"""How many rows stand behind a root of a ψ that fades far from the data, and so has false roots there."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.inference.solve.weighted import WeightedEquation

_NOTHING = 1e-100  # a root mean square that only underflow or an exact zero gives
_NUDGE = 1e-6  # of a parameter: far above rounding
_FAR = 1e4  # times a parameter and its probe step, where even the slow Cauchy score has faded
_FADED = 0.05  # of a component's size at the root
_PAST_PEAK = 0.9  # of a row's largest score: beyond 1.6 scales for Cauchy, and 0.6 c for Tukey
_ROWS, _OUTCOMES = 500, 33  # enough to tell a share to a few per cent


def vanishes(weighted: WeightedEquation, theta: Tensor) -> bool:
    """Whether some component is zero on every row, and stays so when θ moves a little."""
    nudges = (_NUDGE * (theta.abs() + _NUDGE)).diag()
    points = [theta, *(theta + nudges), *(theta - nudges)]
    sizes = torch.stack([weighted.size(weighted.values(point)) for point in points])
    return bool((sizes < _NOTHING).all(0).any())


def fading_components(weighted: WeightedEquation, theta: Tensor) -> Tensor:
    """(d,) bool: the components that die away on both sides of some parameter."""
    probe, fading = weighted.probe(theta), torch.zeros_like(theta, dtype=torch.bool)
    # At the very edge of the data ψ is zero on every row, so its size is taken from beside θ too.
    nearby = [theta, *(theta + probe.diag()), *(theta - probe.diag())]
    sizes = torch.stack([weighted.size(weighted.trial_values(at)) for at in nearby])
    limit = _FADED * sizes.nan_to_num(0, 0).amax(0)
    for step in (_FAR * (probe + theta.abs())).diag():
        above, below = (weighted.size(weighted.trial_values(at)) for at in (theta + step, theta - step))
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
    sample, values = weighted.sample, weighted.values(theta)[:, fading]
    if not values.isfinite().all():
        return 0.0
    loudest = torch.cat([values.argmax(0), values.argmin(0)])
    ranks = torch.linspace(0, len(values) - 1, _OUTCOMES).long()
    grid = torch.cat([sample.y.sort().values[ranks], sample.y[loudest]])
    thinned = weighted.thinned(_ROWS)
    few = thinned.sample
    outcomes = torch.stack([few.y, *(value.repeat(len(few.y)) for value in grid)])  # (points, rows)
    curves = torch.stack([weighted.equation.evaluate(y, few.x, theta)[:, fading] for y in outcomes])
    (peak, top), (trough, bottom), actual = curves.max(0), curves.min(0), curves[0]
    top, bottom = torch.where(peak > 0, top, bottom), torch.where(trough < 0, bottom, top)
    to_top, to_bottom = (outcomes.T.gather(1, index) - few.y[:, None] for index in (top, bottom))
    strong = (actual != 0) & (actual.abs() >= _PAST_PEAK * torch.where(actual > 0, peak, -trough))
    varies = peak > trough
    counted = varies & (strong | (to_top * to_bottom <= 0))
    if not varies.any():  # these components do not involve the outcome
        return float(values.any())
    heard = torch.stack([varies, *(thinned.trial_values(at)[:, fading].abs() > 0 for at in guesses)]).any(0)
    shares = (few.weight @ counted.double()) / (few.weight @ heard.double())
    return float(shares[varies.any(0)].min())
