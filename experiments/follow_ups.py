"""Coverage of the ATO, the trimmed ATE, the LATE and the effect groups, and two checks on real data."""

from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit, logit

import torchss
from experiments.real_data import PENSION_COVARIATES, acic
from experiments.runner import Record, coverage_table, run, score, show
from torchss.learners import Linear, Networks

N_LABELED = 500
N_ROWS = 3_000
N_TRUTH = 400_000
N_GROUPS = 4
COVARIATES = ["x1", "x2", "x3", "x4"]
COMPLIERS = {"strong instrument": 0.6, "modest instrument": 0.15, "weak instrument": 0.03}  # their share
SLOPES = {"groups, strong": 1.0, "groups, faint": 0.15, "groups, none": 0.0}  # of the effect on x2
CASES = ("poor overlap", *COMPLIERS, *SLOPES)
POPULATION = np.random.default_rng(0).standard_normal((N_TRUTH, len(COVARIATES)))


def _fit(
    x: np.ndarray, y: np.ndarray, t: np.ndarray, learner: str, seed: int, **later: np.ndarray
) -> torchss.Fit:
    """Fit with only the first rows labeled. `later` are columns measured after the treatment."""
    data = pd.DataFrame(x, columns=COVARIATES).assign(
        y=np.where(np.arange(N_ROWS) < N_LABELED, y, np.nan), t=t, **later
    )
    model = {"linear": Linear(), "networks": Networks()}[learner]
    return torchss.fit(
        data, "y", "t", surrogates=list(later), propensity_model=model, outcome_model=model, seed=seed
    )


def _overlap(x: np.ndarray, random: np.random.Generator, learner: str, seed: int) -> list[Record]:
    """Score the ATO and the trimmed ATE where many propensities are near zero."""

    def propensity(x: np.ndarray) -> np.ndarray:
        return expit(2 * x[:, 0] + x[:, 1] - 1.5)

    def effect(x: np.ndarray) -> np.ndarray:
        return 1 + x[:, 0]

    t = random.binomial(1, propensity(x))
    y = x[:, :3].sum(axis=1) + t * effect(x) + random.standard_normal(N_ROWS)
    p = propensity(POPULATION)
    trimmed = expit((logit(p) - logit(0.1)) / 0.3) * expit((logit(1 - p) - logit(0.1)) / 0.3)
    results = _fit(x, y, t, learner, seed).estimate([torchss.ATO(), torchss.TrimmedATE(0.1)])
    truths = (np.average(effect(POPULATION), weights=weight) for weight in (p * (1 - p), trimmed))
    return [record for result, truth in zip(results, truths, strict=True) for record in score(result, truth)]


def _instrument(
    x: np.ndarray, random: np.random.Generator, share: float, learner: str, seed: int
) -> list[Record]:
    """A hidden rank decides who always takes part and who complies, and moves the outcome. Compliers gain 2."""
    t = random.binomial(1, expit(0.5 * x[:, 0]))
    rank = random.random(N_ROWS)
    always = 0.3 * expit(x[:, 1])
    d = (rank < always + share * t).astype(int)
    y = (
        x[:, :3].sum(axis=1)
        - 2 * rank
        + d * np.where(rank < always, 4, 2)
        + 0.5 * random.standard_normal(N_ROWS)
    )
    return score(_fit(x, y, t, learner, seed, d=d).estimate(torchss.LATE("d")), 2.0)


def _groups(
    x: np.ndarray, random: np.random.Generator, slope: float, learner: str, seed: int
) -> list[Record]:
    """The truth is that of the groups which the fit made. With linear models, its predictions give their rule."""
    t = random.binomial(1, expit(0.5 * x[:, 0]))
    y = x[:, :3].sum(axis=1) + t * (1 + slope * x[:, 1]) + random.standard_normal(N_ROWS)
    fit = _fit(x, y, t, learner, seed)
    result = fit.estimate(torchss.EffectGroups(N_GROUPS))
    truths = []
    for _, rows in fit.predictions().groupby("fold"):
        design = np.column_stack([np.ones(len(rows)), x[rows.index]])
        rule = np.linalg.lstsq(design, rows["outcome[1]"] - rows["outcome[0]"])[0][1:]
        ordered = POPULATION[:40_000, 1][np.argsort(POPULATION[:40_000] @ rule)]
        truths.append(1 + slope * ordered.reshape(N_GROUPS, -1).mean(axis=1))
    p_value = float(result.summary().split("across the groups: p ")[1].split()[1])
    return score(result, np.mean(truths, axis=0), rejected=int(p_value < 0.05))


def replicate(case: str, learner: str, seed: int) -> list[Record]:
    """Score the estimands of one case on one draw."""
    random = np.random.default_rng([seed, CASES.index(case)])
    x = random.standard_normal((N_ROWS, len(COVARIATES)))
    if case in COMPLIERS:
        return _instrument(x, random, COMPLIERS[case], learner, seed)
    if case in SLOPES:
        return _groups(x, random, SLOPES[case], learner, seed)
    return _overlap(x, random, learner, seed)


def coverage(
    learner: str = "linear",
    cases: tuple[str, ...] = CASES,
    replications: int = 500,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/follow_ups.jsonl",
) -> None:
    """500 labeled rows of 3,000. With networks, the groups' truth is exact only where the effect is constant."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [{"case": case, "learner": learner, "seed": seed} for seed in seeds for case in cases]
    records = run(replicate, tasks, out, n_jobs)
    show("Coverage of the follow-ups", coverage_table(records, ["case", "name"]))
    if "rejected" in records:
        show(
            "Heterogeneity found at 5%",
            records.dropna(subset="rejected").groupby("case")[["rejected"]].mean(),
        )


def real(folder: str, seed: int = 0) -> None:
    """The 401(k) LATE, and the ATO on ACIC setting 1, with every label and the default networks."""
    pension = pd.read_csv(Path(folder, "pension_401k/sipp1991.csv"))
    fit = torchss.fit(pension, "net_tfa", "e401", PENSION_COVARIATES, surrogates=["p401"], seed=seed)
    show("401(k), published as 11,792 (1,604)", fit.estimate(torchss.LATE("p401")).to_frame())

    fit = torchss.fit(acic(folder, 1)[0], "y", "t", seed=seed)
    means = pd.read_csv(Path(folder, "acic2016", "zymu_1.csv"))
    propensity = fit.predictions()["propensity[1]"]
    # The true propensity is not published, so the overlap population is that of the fitted one.
    truths = [
        np.average(means["mu1"] - means["mu0"], weights=weight)
        for weight in (None, propensity * (1 - propensity))
    ]
    table = pd.concat(result.to_frame() for result in fit.estimate([torchss.ATE(), torchss.ATO()]))
    show("ACIC 2016, setting 1", table.assign(truth=truths))


if __name__ == "__main__":
    auto_cli([coverage, real])
