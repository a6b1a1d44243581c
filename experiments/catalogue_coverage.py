"""Coverage of each estimand and each study design, with linear learners and a right propensity model."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import torch
from jsonargparse import auto_cli
from scipy.special import expit, softmax

import torchss
from experiments.runner import Record, coverage_range, coverage_table, run, score, show
from torchss.learners import Linear

N_LABELED = 1_000
N_ROWS = 5_000
COVARIATES = ["x1", "x2", "group"]
TRUTH_ROWS = 2_000_000  # so that the truths' error is about a fiftieth of an estimate's
TAUS = [0.1, 0.25, 0.5, 0.75, 0.9]
OUTCOMES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "continuous": lambda y: y,
    "binary": lambda y: (y > 1).astype(float),
    "zero-inflated": lambda y: np.maximum(y, 0),  # 44% of Y(0) and 26% of Y(1) are zero
}


def population(size: int, random: np.random.Generator, n_arms: int = 2) -> tuple[pd.DataFrame, np.ndarray]:
    """Covariates with a treatment, and the (rows, arms) potential outcomes. Arm k's effect is k (1 + x1 / 2)."""
    x1, x2 = random.standard_normal((2, size))
    group = (random.random(size) < 0.5).astype(float)
    log_odds = np.column_stack([0 * x1, 0.5 * x1 - 0.3 * x2 + 0.4 * group - 0.2, 0.4 * x2][:n_arms])
    t = (random.random((size, 1)) > softmax(log_odds, axis=1).cumsum(axis=1)).sum(axis=1)
    means = (x1 + 0.5 * x2 + 0.5 * group)[:, None] + np.arange(n_arms) * (1 + x1[:, None] / 2)
    outcomes = means + random.standard_normal((size, n_arms))
    return pd.DataFrame({"x1": x1, "x2": x2, "group": group, "t": t}), outcomes


def _moments(y: torch.Tensor, x: torch.Tensor, theta: torch.Tensor) -> torch.Tensor:
    return torch.stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]], dim=-1)


def _upper_tail(y: np.ndarray, data: pd.DataFrame) -> float:
    return y[y > np.quantile(y, 0.75)].mean()


def _design(data: pd.DataFrame) -> np.ndarray:
    return sm.add_constant(data["x1"].to_numpy())


# By name: the outcome, the estimand, and the parameter of one potential outcome in a large population.
ESTIMANDS: dict[str, tuple[str, Any, Callable[[np.ndarray, pd.DataFrame], Any]]] = {
    "ATE": ("continuous", torchss.ATE(), lambda y, data: y.mean()),
    "ATT": ("continuous", torchss.ATT(), lambda y, data: y[data["t"] == 1].mean()),
    "QTE": ("continuous", torchss.QTE(TAUS), lambda y, data: np.quantile(y, TAUS)),
    "CDF": ("continuous", torchss.CDF([0, 2]), lambda y, data: (y[:, None] <= [0, 2]).mean(axis=0)),
    "CVaR": ("continuous", torchss.CVaR(0.75), _upper_tail),
    "Subgroups": (
        "continuous",
        torchss.Subgroups("x1", [0]),
        lambda y, data: pd.Series(y).groupby(data["x1"] >= 0).mean().to_numpy(),
    ),
    "LinearRegression": (
        "continuous",
        torchss.LinearRegression(["x1"]),
        lambda y, data: sm.OLS(y, _design(data)).fit().params,
    ),
    "QuantileRegression": (
        "continuous",
        torchss.QuantileRegression(["x1"]),
        lambda y, data: sm.QuantReg(y, _design(data)).fit(0.5, p_tol=1e-4).params,
    ),
    "ZEstimand": (
        "continuous",
        torchss.ZEstimand(_moments, [0, 1]),
        lambda y, data: np.r_[y.mean(), y.var()],
    ),
    "Contrast": (
        "continuous",
        torchss.Contrast(torchss.Quantile([0.25, 0.75]), lambda a, b: (a.diff() / b.diff()).log()),
        lambda y, data: np.log(np.ptp(np.quantile(y, [0.25, 0.75]))),
    ),
    "LogisticRegression": (
        "binary",
        torchss.LogisticRegression(["x1"]),
        lambda y, data: sm.Logit(y, _design(data)).fit(disp=0).params,
    ),
    "RiskRatio": ("binary", torchss.RiskRatio(), lambda y, data: np.log(y.mean())),
    "OddsRatio": ("binary", torchss.OddsRatio(), lambda y, data: np.log(y.mean() / (1 - y.mean()))),
    "QTE at a point mass": (
        "zero-inflated",
        torchss.QTE([0.3, 0.44]),
        lambda y, data: np.quantile(y, [0.3, 0.44]),
    ),
}


@cache
def true_effect(name: str) -> np.ndarray:
    outcome, _, parameter = ESTIMANDS[name]
    data, outcomes = population(TRUTH_ROWS, np.random.default_rng(2**30))
    control, treated = OUTCOMES[outcome](outcomes).T
    return np.atleast_1d(parameter(treated, data) - parameter(control, data))


def observe(data: pd.DataFrame, outcomes: np.ndarray, labeled: np.ndarray) -> pd.DataFrame:
    return data.assign(y=np.where(labeled, outcomes[np.arange(len(data)), data["t"]], np.nan))


def linear_fit(data: pd.DataFrame, **options: Any) -> torchss.Fit:
    return torchss.fit(
        data, "y", "t", COVARIATES, propensity_model=Linear(), outcome_model=Linear(), **options
    )


def _estimands(random: np.random.Generator) -> list[Record]:
    """Score every estimand on one draw, with its simultaneous band if it has several components."""
    data, outcomes = population(N_ROWS, random)
    labeled = np.arange(N_ROWS) < N_LABELED
    records = []
    fits = {
        name: linear_fit(observe(data, transform(outcomes), labeled)) for name, transform in OUTCOMES.items()
    }
    for case, (outcome, estimand, _) in ESTIMANDS.items():
        result = fits[outcome].estimate(estimand)
        truth = true_effect(case)
        records += score(result, truth, case=case)
        if len(truth) > 1:
            lower, upper = result.conf_int(simultaneous=True).T
            covered = int(((lower <= truth) & (truth <= upper)).all())
            records.append({"case": case, "name": "simultaneous", "covered": covered})
    return records


def _designs(random: np.random.Generator) -> list[Record]:
    """Score the ATE under each study design, and with some of the designs ignored."""

    def measure(case: str, data: pd.DataFrame, truth: Any = 1.0, **options: Any) -> list[Record]:
        return score(linear_fit(data, **options).estimate(torchss.ATE()), truth, case=case)

    first = np.arange(N_ROWS) < N_LABELED
    records = measure("three arms", observe(*population(N_ROWS, random, 3), first), [1.0, 2.0])

    data, outcomes = population(N_ROWS, random)
    records += measure("three splits", observe(data, outcomes, first), n_repeats=3)
    records += measure(
        "no treatment in unlabeled rows", observe(data, outcomes, first).assign(t=data["t"][first])
    )

    site = np.arange(N_ROWS) // 10
    by_site = outcomes + random.standard_normal((N_ROWS // 10, 2))[site]
    clustered = observe(data, by_site, first).assign(site=site)
    records += measure("clusters", clustered, cluster="site") + measure("clusters ignored", clustered)

    # The effect curves in x2, which the linear outcome model misses, and labeling favours large x2.
    curved = outcomes + np.outer(data["x2"] ** 2 - 1, [0, 1]) * (data[["x2"]].to_numpy() > 0)
    probability = expit(-1.6 + 0.6 * data["x2"] + 0.4 * data["t"])
    biased = observe(data, curved, random.random(N_ROWS) < probability).assign(probability=probability)
    records += measure("known labeling", biased, labeling="probability")
    records += measure("estimated labeling", biased, labeling="estimate")
    records += measure("labeling ignored", biased)

    # The survey favours large x1, where the effect is large.
    data, outcomes = population(2 * N_ROWS, random)
    probability = 0.25 + 0.5 * (data["x1"] > 0)
    survey = observe(data, outcomes, random.random(len(data)) < N_LABELED / N_ROWS).assign(w=1 / probability)
    survey = survey[random.random(len(data)) < probability]
    return records + measure("weights", survey, weights="w") + measure("weights ignored", survey)


def replicate(part: str, seed: int) -> list[Record]:
    return {"estimands": _estimands, "designs": _designs}[part](np.random.default_rng(seed))


def main(
    parts: tuple[str, ...] = ("estimands", "designs"),
    replications: int = 1_000,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/catalogue_coverage.jsonl",
) -> None:
    """About 1,000 labeled and 4,000 unlabeled rows."""
    seeds = range(first_seed, first_seed + replications)
    records = run(replicate, [{"part": part, "seed": seed} for seed in seeds for part in parts], out, n_jobs)
    show("Catalogue by component", coverage_table(records, ["case", "name"]))
    show("Catalogue by case", coverage_range(records, ["case"]))


if __name__ == "__main__":
    auto_cli(main)
