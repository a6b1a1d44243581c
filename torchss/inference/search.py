"""The choice of a root for a ψ of unknown shape, which may have false roots or several true ones."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.estimands.base import Sample
from torchss.inference.redescending import fading_components, support, vanishes
from torchss.inference.roots import checked_start, find_root, newton_root
from torchss.inference.weighted import WeightedEquation

_LEAST_SUPPORT = 0.2  # a root that discounts four rows in five describes a clump of outliers
_CLEARLY_MORE = 1.5  # times the support, to overrule the root that init leads to
_KEPT_SUPPORT = 0.5  # of the weighted root's: a step that loses more has left that root's basin
_SEPARATE = 0.25  # probe steps between two roots
_MIRRORED = 1e-3  # probe steps between the absolute values of two roots
_LEVELS = (0.5, 0.3, 0.7, 0.1, 0.9)  # a mode with a fifth of the rows holds one of these quantiles
_REWEIGHTINGS = 10  # bring least squares near enough to the median regression for a start
_SEARCH_ROWS, _SEARCH_STEPS = 2_000, 12  # Newton's method needs fewer steps from inside a root's basin


@dataclass(frozen=True)
class Root:
    theta: Tensor
    fading: Tensor  # (d,) bool: the components that redescend
    support: float = 1.0
    guesses: Sequence[Tensor] = ()  # the starts taken from the data
    rival: Tensor | None = None  # another root that the rows support

    def holds_at(self, weighted: WeightedEquation, theta: Tensor) -> bool:
        """Whether θ is still among the rows that support this root."""
        return support(weighted, theta, self.fading, self.guesses) >= _KEPT_SUPPORT * self.support


def choose_root(weighted: WeightedEquation) -> Root:
    """The root that the start leads to, unless starts taken from the data find one with clearly more support."""
    equation = weighted.equation
    start = checked_start(weighted)
    if equation.start_is_root or equation.smooth is not None:  # the estimand knows the shape of its ψ
        return Root(find_root(weighted, start), torch.zeros_like(start, dtype=torch.bool))
    few = weighted.thinned(_SEARCH_ROWS)
    guesses, roots, failure = _guesses(few.sample, start), [], None
    try:
        roots.append(_judged(weighted, find_root(weighted, start), guesses))
    except EstimationError as error:
        failure = error
    for guess in guesses:
        with suppress(ValueError):  # a guess may lie outside the domain of ψ
            theta = newton_root(few, guess, _SEARCH_STEPS)
            if theta is not None and _is_new(few, theta, roots):
                theta = newton_root(weighted, theta)
                if theta is not None and _is_new(weighted, theta, roots):
                    roots.append(_judged(weighted, theta, guesses))
    if failure is not None and not roots:
        raise failure
    best = max(root.support for root in roots)
    if best < _LEAST_SUPPORT:
        raise EstimationError(
            f"psi fades far from theta, and no root was found that the data support: at the best one, psi is "
            f"zero or dying away on {1 - best:.0%} of the labeled rows. Give an init near the bulk of the data, "
            "such as a median or a least-squares fit, or widen the scale of psi."
        )
    roots = [root for root in roots if root.support >= _LEAST_SUPPORT]
    chosen = next(root for root in roots if root.support * _CLEARLY_MORE >= best)
    # A scale that enters through its square has two signs, and init says which is meant.
    tolerance = _MIRRORED * weighted.probe(chosen.theta)
    for root in roots:
        mirrored = ((root.theta.abs() - chosen.theta.abs()).abs() <= tolerance).all()
        flipped = (root.theta - chosen.theta).abs() > tolerance
        if mirrored and flipped.any() and (root.theta * start > 0)[flipped].all():
            chosen = root
    rivals = [
        root.theta for root in roots if ((root.theta.abs() - chosen.theta.abs()).abs() > tolerance).any()
    ] or [root.theta for root in roots if ((root.theta - chosen.theta).abs() > tolerance)[start == 0].any()]
    return replace(chosen, rival=rivals[0] if rivals else None)


def _judged(weighted: WeightedEquation, theta: Tensor, guesses: Sequence[Tensor]) -> Root:
    if vanishes(weighted, theta):
        return Root(theta, torch.ones_like(theta, dtype=torch.bool), support=0.0)
    fading = fading_components(weighted, theta)
    return Root(theta, fading, support(weighted, theta, fading, guesses), guesses)


def _is_new(weighted: WeightedEquation, theta: Tensor, roots: list[Root]) -> bool:
    if vanishes(weighted, theta) or any(torch.allclose(theta, root.theta, atol=0) for root in roots):
        return False
    apart = _SEPARATE * weighted.probe(theta)
    return all(((theta - root.theta).abs() > apart).any() for root in roots)


def _guesses(sample: Sample, start: Tensor) -> list[Tensor]:
    """Starts in the usual layouts: a location first or last, or an intercept and slopes, then perhaps a scale."""
    levels = sample.y.quantile(sample.y.new_tensor(_LEVELS))
    design = torch.cat([torch.ones_like(sample.y)[:, None], sample.x], 1)
    fitted = _median_regression(design, sample.y)
    spread = (sample.y - design @ fitted).abs().median()
    guesses = []
    for rest in (start, spread.expand_as(start))[: len(start)]:
        if 1 < len(fitted) <= len(start):
            guesses.append(torch.cat([fitted, rest[len(fitted) :]]))
        guesses.append(torch.cat([rest[:-1], levels[:1]]))
    return guesses + [torch.cat([level[None], start[1:]]) for level in levels]


def _median_regression(design: Tensor, y: Tensor) -> Tensor:
    """Roughly, by reweighted least squares, so that outliers do not pull the start out of the root's basin."""
    weight = torch.ones_like(y)
    for _ in range(_REWEIGHTINGS):
        fitted = torch.linalg.pinv(design * weight[:, None]) @ (y * weight)
        gaps = (y - design @ fitted).abs()
        if not gaps.median() > 0:
            break
        weight = (gaps / gaps.median()).clamp(min=1).rsqrt()
    return fitted
