"""Coverage of the gain from targeting, with a learned ranking and with a covariate's."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit
from scipy.stats import norm

import torchss
from experiments.runner import Record, coverage_table, run, score, show
from torchss.learners import Linear

N_LABELED = 400
COVARIATES = ["x1", "x2", "x3"]
BUDGETS = np.array([0.2, 0.5])
# E[(A − b) Z] for the top share b of a standard normal Z.
NORMAL_GAIN = norm.pdf(norm.ppf(BUDGETS))


class Case(NamedTuple):
    slope: float  # of the effect on x2
    n_unlabeled: int


CASES = {
    "strong": Case(1.0, 1_200),
    "weak": Case(0.15, 1_200),
    "none": Case(0.0, 1_200),
    "very strong, no unlabeled rows": Case(3.0, 0),  # the cut-off's error matters most here
    "weak, no unlabeled rows": Case(0.15, 0),
}


def _gain(x: np.ndarray, predicted: pd.Series, slope: float) -> np.ndarray:
    """The true gain of ranking by linear predictions: it scales with their correlation with x2."""
    design = np.column_stack([np.ones(len(x)), x])
    rule = np.linalg.lstsq(design, predicted)[0][1:]
    return slope * rule[1] / np.linalg.norm(rule) * NORMAL_GAIN


def replicate(case: str, seed: int) -> list[Record]:
    """A learned ranking's truth is the mean gain of the folds' rules. That of `predict`'s rule is scored too."""
    slope, n_unlabeled = CASES[case]
    random = np.random.default_rng([seed, list(CASES).index(case)])
    x = random.standard_normal((N_LABELED + n_unlabeled, len(COVARIATES)))
    t = random.binomial(1, expit(0.5 * x[:, 0]))
    y = 10 + x.sum(axis=1) + t * (2 + slope * x[:, 1]) + random.standard_normal(len(x))
    y[N_LABELED:] = np.nan
    data = pd.DataFrame(x, columns=COVARIATES).assign(y=y, t=t)
    fit = torchss.fit(data, "y", "t", propensity_model=Linear(), outcome_model=Linear(), seed=seed)
    budgets = BUDGETS.tolist()
    learned, given = fit.estimate([torchss.TargetingGain(budgets), torchss.TargetingGain(budgets, by="x2")])

    by_fold = [
        _gain(x[rows.index], rows["outcome[1]"] - rows["outcome[0]"], slope)
        for _, rows in fit.predictions().groupby("fold")
    ]
    applied = _gain(x[:20], fit.predict(data[:20])["effect[1]"], slope)
    return [
        *score(learned, np.mean(by_fold, axis=0), rule="learned"),
        *score(learned, applied, rule="predict"),
        *score(given, slope * NORMAL_GAIN, rule="covariate"),
    ]


def main(
    replications: int = 400, first_seed: int = 20_000, n_jobs: int = 1, out: str = "runs/targeting.jsonl"
) -> None:
    """400 labeled rows, with 1,200 unlabeled ones or none."""
    seeds = range(first_seed, first_seed + replications)
    records = run(replicate, [{"case": case, "seed": seed} for seed in seeds for case in CASES], out, n_jobs)
    table = coverage_table(records, ["case", "rule", "name"])
    show("Errors of the targeting gain", table)
    show("Coverage of the targeting gain", table["coverage"].unstack("rule", sort=False))


if __name__ == "__main__":
    auto_cli(main)
