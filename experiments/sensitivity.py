"""Bounds under a simulated confounder of known strength, and the robustness value of the 401(k) data."""

from functools import cache

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit

import torchss
from experiments.real_data import pension
from experiments.runner import Record, run, show
from torchss.learners import Linear

EFFECT = 1.0
PULL = 0.25
PUBLISHED = {"robustness_value": 0.0618, "robustness_value_ci": 0.0466, "ci_lower": 1_639, "ci_upper": 14_571}


def draw(size: int, name: str, random: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """Rows, and the strength of their hidden ±1 confounder.

    It moves the probability of treatment by ± 2 PULL π (1 − π), so the propensity given x stays logistic. It
    moves the outcome in proportion to the error that it leaves in the weights. That is the worst case, rho = 1,
    in which the true effect lies on the lower bound. The outcome's mean given x and t stays linear, but the
    effect given the confounder is not constant, and its average is `truth`.
    """
    x = random.uniform(-1, 1, (size, 2))
    hidden = random.choice([-1, 1], size)
    short = expit(x @ [0.8, -0.5] - 0.3)
    long = short + 2 * PULL * short * (1 - short) * hidden
    t = (random.random(size) < long).astype(int)
    among = np.ones(size) if name == "ATE" else t / t.mean()

    def weights(arm: np.ndarray | int, propensity: np.ndarray) -> np.ndarray:
        """The Riesz representer of the effect."""
        tilt = 1 if name == "ATE" else propensity / t.mean()
        return (arm / propensity - (1 - arm) / (1 - propensity)) * tilt

    def shift(arm: np.ndarray | int) -> np.ndarray:
        return -0.5 * (weights(arm, long) - weights(arm, short))

    y = EFFECT * t + x @ [1.0, 0.5] + shift(t) + random.standard_normal(size)
    explained = np.mean(shift(t) ** 2)
    facts = {
        "cf_y": explained / (1 + explained),
        "cf_d": 1 - np.mean(weights(t, short) ** 2) / np.mean(weights(t, long) ** 2),
        "truth": EFFECT + np.mean(among * (shift(1) - shift(0))),
    }
    return pd.DataFrame({"y": y, "t": t, "x1": x[:, 0], "x2": x[:, 1]}), facts


@cache
def population(name: str) -> dict[str, float]:
    return draw(1_000_000, name, np.random.default_rng(0))[1]


def replicate(seed: int, n: int, n_unlabeled: int) -> list[Record]:
    """Whether the bounds, and the plain interval, cover the true effect under a hidden confounder."""
    records = []
    for name in ("ATE", "ATT"):
        data = draw(n + n_unlabeled, name, np.random.default_rng(seed))[0]
        facts = population(name)
        data.loc[n:, "y"] = np.nan
        fit = torchss.fit(data, "y", "t", propensity_model=Linear(), outcome_model=Linear(), seed=seed)
        result = fit.estimate(getattr(torchss, name)())
        truth = facts["truth"]
        bounded = result.sensitivity(facts["cf_y"], facts["cf_d"])
        low, high = bounded.conf_bounds[0]
        plain_low, plain_high = result.conf_int()[0]
        records.append(
            {"name": name, **facts, "error": bounded.bounds[0, 0] - truth, "std_error": result.std_error[0]}
            | {"covered": int(low <= truth <= high), "plain_covered": int(plain_low <= truth <= plain_high)}
        )
    return records


def confounded(
    replications: int = 200,
    n: int = 1_000,
    n_unlabeled: int = 4_000,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/sensitivity.jsonl",
) -> None:
    """The truth lies on the lower bound, so `error`, their difference, should be 0 and `covered` 95%."""
    tasks = [{"seed": first_seed + k, "n": n, "n_unlabeled": n_unlabeled} for k in range(replications)]
    cells = run(replicate, tasks, out, n_jobs).groupby("name")
    table = cells[["cf_y", "cf_d", "truth", "error", "covered", "plain_covered"]].mean()
    show(
        "Sensitivity at the true strength",
        table.assign(error_mc=cells["error"].sem(), covered_mc=cells["covered"].sem()),
    )


def published(folder: str, seeds: int = 3) -> None:
    """The 401(k) data, with limits at cf_y = 0.04 and cf_d = 0.03, against the README of Cinelli's dml.sensemakr."""
    data = pension(folder)
    rows = {"published": pd.Series({"estimate": 8_074} | PUBLISHED)}
    for seed in range(seeds):
        result = torchss.fit(data, "y", "t", seed=seed).estimate(torchss.ATE())
        rows[f"seed {seed}"] = result.sensitivity(0.04, 0.03).to_frame().iloc[0][["estimate", *PUBLISHED]]
    show("Sensitivity of the 401(k) effect", pd.DataFrame(rows).T, 4)


if __name__ == "__main__":
    auto_cli([confounded, published])
