"""Designs beyond the paper's: correlated and skewed covariates, steps, interactions, unequal spread."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr


@dataclass(frozen=True)
class Draw:
    """A simulated study, with the truths that its data hide."""

    data: pd.DataFrame
    propensity: np.ndarray
    means: np.ndarray  # (rows, 2): E[Y(t) | X]
    outcomes: np.ndarray  # (rows, 2): Y(t)


def _covariates(
    random: np.random.Generator, size: int, p: int, correlation: float, mixed: bool
) -> np.ndarray:
    """Covariates whose correlations fall off as in a first-order autoregression."""
    x = random.standard_normal((size, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    if mixed:  # in turn: normal, skewed, binary, uniform
        x[:, 1::4] = np.exp(0.7 * x[:, 1::4]) - 1
        x[:, 2::4] = x[:, 2::4] > 0.4
        x[:, 3::4] = 3.5 * ndtr(x[:, 3::4]) - 1.75
    return x


Surface = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Design:
    """A data-generating process: its covariates, its propensity, its outcome surfaces and its noise."""

    p: int
    correlation: float
    mixed: bool
    log_odds: Surface  # each takes x as (p, rows)
    control: Surface
    effect: Surface
    noise: str = "normal"
    seen: Surface | None = None  # what the data hold in place of x


def _tilt(x: np.ndarray) -> np.ndarray:
    return 0.6 * x[0] - 0.4 * x[1].clip(max=3) + 0.5 * x[2] - 0.2


def _friedman(x: np.ndarray) -> np.ndarray:
    u = ndtr(x[:5])
    return (10 * np.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]) / 2


def _kang_schafer(x: np.ndarray) -> np.ndarray:
    """The transforms of Kang and Schafer (2007)."""
    return np.array(
        [
            np.exp(x[0] / 2),
            x[1] / (1 + np.exp(x[0])) + 10,
            (x[0] * x[2] / 25 + 0.6) ** 3,
            (x[1] + x[3] + 20) ** 2,
        ]
    )


DESIGNS = {
    "correlated": Design(
        50, 0.7, False, _tilt, lambda x: x[[0, 2, 5, 9, 20]].sum(0) - x[1], lambda x: 1 + x[0]
    ),
    "dense": Design(
        60,
        0.3,
        False,
        lambda x: x[:30].sum(0) / 8,
        lambda x: (x.T / np.sqrt(np.arange(2, 62))).sum(1),
        lambda x: 1 + 0 * x[0],
    ),
    "steps": Design(
        20,
        0.3,
        True,
        lambda x: 1.2 * (x[0] > 0.3) - (x[3] < -0.5) + 0.5 * x[2] - 0.3,
        lambda x: 2 * (x[0] > 0.3) - 2 * (x[3] < -0.5) + 1.5 * (x[5] > 1) + x[2],
        lambda x: 2.0 * (x[4] > 0),
    ),
    "tree": Design(
        12,
        0.3,
        True,
        lambda x: 1.5 * (x[0] > 0) * (x[3] > 0) - 0.5,
        lambda x: 3 * (x[0] > 0) * (x[3] > 0) + 2 * x[2] * (x[4] < 0.5),
        lambda x: 1 + x[2],
    ),
    "interactions": Design(
        20,
        0.2,
        False,
        lambda x: _tilt(x) + 0.4 * x[0] * x[1],
        lambda x: x[0] + x[1] + x[0] * x[1] + x[2] * x[3] + 0.5 * x[3],
        lambda x: x[0] * x[4] + x[4],
    ),
    "smooth": Design(
        30,
        0.4,
        True,
        lambda x: np.sin(1.5 * x[0]) + 0.4 * x[3],
        lambda x: 1.5 * np.sin(1.5 * x[0]) + 2 * np.log1p(x[1] + 1) + 1.5 * np.abs(x[4]) + 0.4 * x[3] ** 3,
        lambda x: np.tanh(2 * x[8]),
    ),
    "friedman": Design(10, 0.0, False, _tilt, _friedman, lambda x: 1 + 0.5 * x[0]),
    "unequal": Design(
        16,
        0.4,
        True,
        _tilt,
        lambda x: np.exp(0.5 * x[0] + 0.4 * x[3]) + x[2],
        lambda x: np.exp(0.5 * x[0]),
        "unequal",
    ),
    "heavy": Design(16, 0.4, True, _tilt, lambda x: x[0] + x[1] + x[3] ** 2, lambda x: 1 + x[2], "heavy"),
    "binary": Design(
        20, 0.4, True, _tilt, lambda x: 1.5 * x[0] - x[1] + x[3] ** 2 - 1.5, lambda x: 0.7 + x[2], "binary"
    ),
    "unrelated arms": Design(
        20,
        0.2,
        False,
        _tilt,
        lambda x: 2 * x[0] - x[5] ** 2,
        lambda x: x[1] + x[2] + np.abs(x[6]) - 2 * x[0] + x[5] ** 2,
    ),
    "kinks": Design(
        8, 0.0, False, _tilt, lambda x: 3 * x[:3].max(0) + 2 * np.abs(x[3] - x[0]), lambda x: 1 + 0 * x[0]
    ),
    "skewed causes": Design(
        10,
        0.3,
        False,
        _tilt,
        lambda x: 2 * x[0] + x[1] - x[2] + x[3],
        lambda x: 1 + x[0],
        seen=lambda x: np.exp(x + 0.3 * np.roll(x, 1, axis=0)),
    ),
    "mixed-up causes": Design(
        4,
        0.0,
        False,
        lambda x: -x[0] + 0.5 * x[1] - 0.25 * x[2] - 0.1 * x[3],
        lambda x: 2 * x[0] + x[1:].sum(0),
        lambda x: 1 + 0 * x[0],
        seen=_kang_schafer,
    ),
}


def draw(name: str, n_labeled: int, n_unlabeled: int, seed: int) -> Draw:
    """One study from the named design."""
    design = DESIGNS[name]
    size = n_labeled + n_unlabeled
    random = np.random.default_rng([seed, list(DESIGNS).index(name)])
    x = _covariates(random, size, design.p, design.correlation, design.mixed)
    propensity = expit(design.log_odds(x.T))
    means = np.column_stack([design.control(x.T), design.control(x.T) + design.effect(x.T)]).astype(float)
    if design.noise == "binary":
        means = expit(means)
        outcomes = (random.random((size, 1)) < means).astype(float)
    elif design.noise == "unequal":
        outcomes = means + np.exp(0.5 * x[:, 4:5]) * (random.gamma(4, 0.5, (size, 2)) - 2)
    else:
        outcomes = means + (
            random.standard_t(3, (size, 2)) if design.noise == "heavy" else random.standard_normal((size, 2))
        )
    t = (random.random(size) < propensity).astype(int)
    y = np.where(np.arange(size) < n_labeled, outcomes[np.arange(size), t], np.nan)
    covariates = pd.DataFrame(
        x if design.seen is None else design.seen(x.T).T, columns=[f"x{j + 1}" for j in range(design.p)]
    )
    return Draw(pd.concat([pd.DataFrame({"y": y, "t": t}), covariates], axis=1), propensity, means, outcomes)


@cache
def true_effect(name: str) -> float:
    """From a million draws of the conditional effect."""
    return float(np.mean([np.diff(draw(name, 0, 100_000, 2**30 + part).means).mean() for part in range(10)]))
