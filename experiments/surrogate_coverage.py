"""Coverage with surrogates, and after a second wave of chosen labels."""

from typing import Any

import numpy as np
from jsonargparse import auto_cli
from scipy.special import expit

import torchss
from experiments.catalogue_coverage import COVARIATES, observe, population, true_effect
from experiments.runner import Record, coverage_table, run, score, show, wide_coverage
from torchss.learners import Linear, Networks

N_LABELED = 500
N_ROWS = 3_000
PILOT_SHARE = 0.4
CASES = (
    "strong",
    "useless",
    "error differs by arm",
    "labeling depends on it",
    "chosen second wave",
    "blanks by covariate",
    "blanks by surrogate",
)


def replicate(case: str, learner: str, seed: int) -> list[Record]:
    """Score one draw with the case's kind of surrogate and of labeling."""
    random = np.random.default_rng([seed, CASES.index(case)])
    data, outcomes = population(N_ROWS, random)
    y = outcomes[np.arange(N_ROWS), data["t"]]
    t = data["t"]
    noise = random.standard_normal(N_ROWS)
    data["s"] = {
        "useless": noise,
        "error differs by arm": np.where(t, 0.5 * y + 1 + 0.2 * noise, y - 1 + noise),
        "chosen second wave": y + 0.5 * np.exp(0.5 * data["x2"]) * noise,
    }.get(case, y + 0.4 * noise)
    model = {"linear": Linear(), "networks": Networks()}[learner]

    def fit(labeled: Any, **options: Any) -> torchss.Fit:
        options |= {"surrogates": ["s"], "propensity_model": model, "outcome_model": model, "seed": seed}
        table = observe(data, outcomes, labeled)
        if case.startswith("blanks"):
            log_odds = 1.5 * data["x1"] if case == "blanks by covariate" else data["s"] - data["s"].mean()
            is_blank = (random.random(N_ROWS) < expit(log_odds - 0.7)) & ~labeled
            table = table.assign(t=table["t"].mask(is_blank))
        return torchss.fit(table, "y", "t", COVARIATES, **options)

    if case == "labeling depends on it":
        data["probability"] = expit(-2.1 + 0.4 * data["s"])
        fitted = fit(random.random(N_ROWS) < data["probability"], labeling="probability")
    elif case == "chosen second wave":
        pilot = np.arange(N_ROWS) < PILOT_SHARE * N_LABELED
        plan = fit(pilot).choose_labels(N_LABELED - int(pilot.sum()), seed=seed)
        data["probability"] = plan["labeling"]
        fitted = fit(pilot | plan["chosen"], labeling="probability")
    else:
        fitted = fit(np.arange(N_ROWS) < N_LABELED)
    truths = [1.0, true_effect("ATT"), true_effect("QTE")[2]]
    results = fitted.estimate([torchss.ATE(), torchss.ATT(), torchss.QTE(0.5)])
    return [record for result, truth in zip(results, truths, strict=True) for record in score(result, truth)]


def main(
    learner: str = "linear",
    cases: tuple[str, ...] = CASES,
    replications: int = 500,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/surrogate_coverage.jsonl",
) -> None:
    """About 500 labeled rows of 3,000. The learner is linear or networks."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [{"case": case, "learner": learner, "seed": seed} for seed in seeds for case in cases]
    records = run(replicate, tasks, out, n_jobs)
    named = records.replace({"name": {"QTE(0.5)": "median"}})
    show(f"Surrogates by case, {learner}", wide_coverage(named, ["case"], "name"))
    show(f"Surrogates Pooled, {learner}", coverage_table(records, ["name"]))


if __name__ == "__main__":
    auto_cli(main)
