"""Confounding that only an image shows: handwritten digits, placed at random on a larger canvas.

The digits are scikit-learn's copy of the UCI optical digits (Alpaydin and Kaynak).
"""

from functools import cache

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit
from sklearn.datasets import load_digits
from torch import nn

import torchss
from experiments.peers import peer_record
from experiments.runner import Record, error_table, run, score, show
from torchss.learners import Deep

CANVAS = 14
N_LABELED = 400
N_UNLABELED = 6_000
EFFECT = 1.0
METHODS = ("Deep", "Deep, labels only", "default", "IRM/lightgbm")


@cache
def _digits() -> tuple[np.ndarray, np.ndarray]:
    digits = load_digits()
    return (digits.images / 16).astype(np.float32), digits.target


def draw(seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """A table with y, t and age, and its (rows, 1, side, side) images. Large digits raise both t and y."""
    random = np.random.default_rng(seed)
    size = N_LABELED + N_UNLABELED
    chosen = random.integers(len(_digits()[1]), size=size)
    all_images, all_digits = _digits()
    images = all_images[chosen]
    digit = all_digits[chosen]
    canvas = np.zeros((size, 1, CANVAS, CANVAS), dtype=np.float32)
    for row, (top, left) in enumerate(random.integers(CANVAS - 7, size=(size, 2))):
        canvas[row, 0, top : top + 8, left : left + 8] = images[row]
    severity = (digit - 4.5) / np.sqrt(8.25)
    age = random.standard_normal(size)
    t = (random.random(size) < expit(1.2 * severity + 0.3 * age)).astype(int)
    y = EFFECT * t + 1.5 * severity + 0.5 * age + 2 * random.standard_normal(size)
    return pd.DataFrame({"y": np.where(np.arange(size) < N_LABELED, y, np.nan), "t": t, "age": age}), canvas


def small_cnn() -> nn.Module:
    """Templates of nearly a digit's size, each taken at its best place."""
    pooled = nn.Conv2d(1, 64, 7), nn.AdaptiveMaxPool2d(1), nn.Flatten()
    return nn.Sequential(*pooled, nn.BatchNorm1d(64), nn.ReLU())


def replicate(method: str, n_folds: int, seed: int) -> list[Record]:
    """Score one method on one draw, from the images themselves or from their pixels as columns."""
    data, canvas = draw(seed)
    if method.startswith("Deep"):
        deep = Deep({"scan": small_cnn})
        data = data.assign(scan=list(canvas))
        data = data if method == "Deep" else data.dropna(subset="y")
        fit = torchss.fit(
            data, "y", "t", propensity_model=deep, outcome_model=deep, n_folds=n_folds, seed=seed
        )
        return score(fit.estimate(torchss.ATE()), EFFECT)
    data = data.join(pd.DataFrame(canvas.reshape(len(canvas), -1)).add_prefix("pixel"))
    if method == "default":
        return score(torchss.fit(data, "y", "t", n_folds=n_folds, seed=seed).estimate(torchss.ATE()), EFFECT)
    return [peer_record(method, data, EFFECT, seed, n_folds)]


def main(
    methods: tuple[str, ...] = METHODS,
    replications: int = 50,
    n_folds: int = 5,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/images.jsonl",
) -> None:
    """Deep gets the images and a small CNN. The default networks and the DoubleML peers get flat pixels."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [{"method": method, "n_folds": n_folds, "seed": seed} for seed in seeds for method in methods]
    show("Images", error_table(run(replicate, tasks, out, n_jobs), ["method"]))


if __name__ == "__main__":
    auto_cli(main)
