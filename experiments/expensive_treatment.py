"""Coverage and precision where the treatment is the label, beside a fit of the reviewed rows alone.

Each study has 4,000 rows, of which a tenth are reviewed. Unless its case says otherwise, the outcome is on every row,
and a guess at the treatment is right 90% of the time.

    python -m experiments.expensive_treatment simulated
    python -m experiments.expensive_treatment real --complaints pan_chen.csv
"""

import math

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit

import torchss
from experiments.runner import Record, coverage_table, interleaved_tasks, run, score, show
from torchss.learners import Linear

EFFECT = 1.0  # on every row, so it is the ATE, the ATT and every QTE
REVIEWED = 0.1
ACCURACY = 0.9
COVARIATES = ["x0", "x1", "x2"]
CASES = (
    "random review",
    "stratified review",
    "useless guess",
    "errors depend on the outcome",
    "wrong outcome model, known propensity",
    "wrong outcome model",
    "wrong propensity",
    "both expensive",
    "both expensive, useless guesses",
)
SIDE_CASES = ("wrong outcome model", "both expensive, useless guesses")  # which get fewer runs
DEFAULT_LEARNER_CASES = ("random review", "both expensive")
COMPARED_EVERY = 5  # a mean standard error needs fewer runs than a coverage


def draw(case: str, seed: int, n_rows: int = 4_000) -> pd.DataFrame:
    """One study, with blanks where a row was not reviewed."""
    random = np.random.default_rng([23, seed])
    x = random.normal(size=(n_rows, 3))
    bend = np.abs(x[:, 0]) - np.sqrt(2 / np.pi)  # which no linear model follows
    log_odds = 0.5 * x[:, 0] - 0.3 * x[:, 1]
    if case == "wrong propensity":
        log_odds = log_odds + bend
    propensity = expit(log_odds)
    t = random.random(n_rows) < propensity
    y = EFFECT * t + x @ [1.0, 0.5, -0.5] + random.normal(size=n_rows)
    if case.startswith("wrong outcome model"):
        y = y + bend

    error_rate = np.full(n_rows, 0.5 if "useless" in case else 1 - ACCURACY)
    if case == "errors depend on the outcome":
        error_rate = np.where(y > EFFECT / 2, 0.17, 0.03)
    guess = t ^ (random.random(n_rows) < error_rate)
    labeling = np.full(n_rows, REVIEWED)
    if case == "stratified review":
        labeling = REVIEWED * np.where(guess, 1.3, 0.7) * np.where(y > EFFECT / 2, 1.25, 0.75)
    is_reviewed = random.random(n_rows) < labeling

    data = pd.DataFrame(x, columns=COVARIATES)
    data = data.assign(y=y, t=np.where(is_reviewed, t, np.nan), guess=guess.astype(float))
    if case.startswith("both expensive"):
        noise = random.normal(scale=0.5, size=n_rows)
        data["outcome_guess"] = noise if "useless" in case else y + noise
        data["y"] = data["y"].where(is_reviewed)
    return data.assign(labeling=labeling, propensity=propensity)


def replicate(case: str, learner: str, seed: int, n_rows: int) -> list[Record]:
    data = draw(case, seed, n_rows)
    options: Record = {"covariates": COVARIATES, "n_folds": 3, "seed": seed, "n_jobs": 1, "progress": False}
    if learner == "linear":
        options |= {"propensity_model": Linear(), "outcome_model": Linear()}
    if case.endswith("known propensity"):
        options["propensity_model"] = "propensity"
    estimands: list[torchss.ATE | torchss.ATT | torchss.QTE] = [torchss.ATE()]
    if case == "random review":
        estimands += [torchss.ATT(), torchss.QTE(0.5)]
    is_stratified = case == "stratified review"

    fit = torchss.fit(
        data,
        "y",
        "t",
        expensive="treatment",
        surrogates=[name for name in data if name.endswith("guess")],
        labeling="labeling" if is_stratified else "random",
        **options,
    )
    records = [record for result in fit.estimate(estimands) for record in score(result, EFFECT)]
    if seed % COMPARED_EVERY == 0 or learner != "linear":
        reviewed = data.dropna(subset="t").assign(weight=lambda rows: 1 / rows["labeling"])
        alone = torchss.fit(reviewed, "y", "t", weights="weight" if is_stratified else None, **options)
        for record, result in zip(records, alone.estimate(estimands), strict=True):
            record["ratio"] = record["std_error"] / result.std_error[0]
    return records


def simulated(
    runs: int = 500,
    default_runs: int = 10,
    first_seed: int = 1_000,
    n_rows: int = 4_000,
    out: str = "runs/expensive_treatment.jsonl",
    n_jobs: int = 1,
) -> pd.DataFrame:
    """Every case with `Linear`, and two with the default learner. Seeds under 1,000 served in development."""
    counts = {("linear", case): runs for case in CASES}
    counts |= {("linear", case): math.ceil(runs / COMPARED_EVERY) for case in SIDE_CASES}
    counts |= {("default", case): default_runs for case in DEFAULT_LEARNER_CASES}
    tasks = interleaved_tasks(counts, first_seed, n_rows)
    records = run(replicate, tasks, out, n_jobs)
    by = ["learner", "case", "name"]
    ratios = records.groupby(by, sort=False)["ratio"]
    table = coverage_table(records, by).assign(ratio=ratios.mean(), ratio_mc=ratios.sem())
    show("Expensive treatment", table)
    return table


def real(complaints: str | None = None, learner: str = "networks", seed: int = 0) -> pd.DataFrame:
    """The pension table with nine treatments in ten hidden, and Pan and Chen's complaints if their file is given.

    That file is the data set PanChen of the R package dsl, as CSV.
    """
    options: Record = {"propensity_model": learner, "outcome_model": learner, "seed": seed, "n_jobs": 1}
    random = np.random.default_rng(seed)
    pension = torchss.datasets.pension(9_275)
    is_wrong = random.random(len(pension)) > ACCURACY
    hidden = pension.assign(
        guess=np.where(is_wrong, 1 - pension["e401k"], pension["e401k"]),
        e401k=pension["e401k"].where(random.random(len(pension)) < REVIEWED),
    )
    fits = {("pension", "every treatment"): torchss.fit(pension, "nettfa", "e401k", **options)}
    tables = [("pension", hidden, "nettfa", "e401k", "guess")]
    if complaints is not None:
        tables.append(("complaints", pd.read_csv(complaints), "SendOrNot", "countyWrong", "pred_countyWrong"))
    for name, data, outcome, treatment, guess in tables:
        reviewed = data.dropna(subset=treatment).drop(columns=guess)
        fits[name, "reviewed rows alone"] = torchss.fit(reviewed, outcome, treatment, **options)
        fits[name, "guess as the treatment"] = torchss.fit(
            data.drop(columns=treatment), outcome, guess, **options
        )
        fits[name, "expensive treatment"] = torchss.fit(
            data, outcome, treatment, expensive="treatment", surrogates=[guess], **options
        )
    records = []
    for (name, method), fit in fits.items():
        result = fit.estimate(torchss.ATE())
        records.append((name, method, result.estimate[0], result.std_error[0]))
    table = pd.DataFrame(records, columns=["table", "method", "estimate", "std_error"])
    table = table.set_index(["table", "method"])
    show("Expensive treatment on real tables", table)
    return table


if __name__ == "__main__":
    auto_cli([simulated, real])
