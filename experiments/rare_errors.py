"""Coverage and width of intervals for rare outcomes and rare errors, beside Wald's interval and PPI++.

A cell is a prevalence, a code's sensitivity and specificity, a number of labels, and a way to choose them. Each run
fits a cohort without a treatment (the mean) and a trial (an arm, the effect, the risk ratio and subgroups' effects).
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments.runner import Record, run, show
from torchss.learners import Linear, Networks

N_ROWS = 4_000
PREVALENCES = (0.01, 0.05, 0.2, 0.5)
CODES = ((0.7, 0.7), (0.8, 0.97), (0.97, 0.97), (1.0, 0.9), (0.9, 1.0))  # sensitivity and specificity
LABELS = (50, 100, 300, 1_000)
DESIGNS = ("random", "stratified", "chosen")
RISK_RATIO = 1.4
GROUP_FACTORS = np.array([0.8, 1.2])  # of the risk, in two equally large subgroups
PILOT_SHARE = 0.5
FEWEST_RUNS = 30  # of a cell that were not refused, for its figures to be shown
CELL = ["prevalence", "sensitivity", "specificity", "labels", "design"]
Z = 1.959964


def cells() -> list[Record]:
    """Every prevalence, code and number of labels, with the designs dealt out among them as in a Latin square.

    Cells that expect under two events among random labels are left out, since a constant outcome is refused.
    """
    grid = []
    combinations = product(enumerate(PREVALENCES), enumerate(CODES), enumerate(LABELS))
    for (i, prevalence), (j, code), (k, labels) in combinations:
        design = DESIGNS[(i + j + k) % len(DESIGNS)]
        if prevalence * labels >= 2 or design == "stratified":
            grid.append(dict(zip(CELL, (prevalence, *code, labels, design), strict=True)))
    return grid


def cohort(cell: Record, random: np.random.Generator) -> pd.DataFrame:
    """A trial whose control arm has the cell's prevalence, with every outcome and its code."""
    t = random.integers(2, size=N_ROWS)
    group = random.integers(2, size=N_ROWS)
    y = random.random(N_ROWS) < cell["prevalence"] * GROUP_FACTORS[group] * RISK_RATIO**t
    code = random.random(N_ROWS) < np.where(y, cell["sensitivity"], 1 - cell["specificity"])
    return pd.DataFrame({"t": t, "group": group, "code": code.astype(float), "y": y.astype(float)})


def labeled_by_design(
    data: pd.DataFrame, cell: Record, options: Record, random: np.random.Generator
) -> pd.DataFrame:
    """The cohort with most outcomes hidden, and each row's probability of a label as rho."""
    n = cell["labels"]
    if cell["design"] == "stratified":  # half of the labels in each stratum of the code
        rho = (n / 2 / data.groupby("code")["code"].transform("size")).clip(upper=1)
        is_labeled = random.random(N_ROWS) < rho
    elif cell["design"] == "chosen":
        pilot = data.index < PILOT_SHARE * n
        fit = torchss.fit(data.assign(y=data["y"].where(pilot)), "y", **options)
        plan = fit.choose_labels(n - int(pilot.sum()), seed=options["seed"])
        rho = plan["labeling"]
        is_labeled = pilot | plan["chosen"]
    else:
        rho = n / N_ROWS
        is_labeled = data.index < n
    return data.assign(y=data["y"].where(is_labeled), rho=rho)


def record(name: str, result: torchss.Result, truth: float, component: int = 0) -> Record:
    lower, upper = result.conf_int()[component]
    error = result.estimate[component] - truth
    return {
        "estimand": name,
        "error": error,
        "covered": int(lower <= truth <= upper),
        "width": upper - lower,
        "wald_covered": int(abs(error) <= Z * result.std_error[component]),
        "holds_estimate": int(lower <= result.estimate[component] <= upper),
    }


def ppi_record(data: pd.DataFrame, truth: float) -> Record:
    """PPI++ on the same random labels. It uses the code alone, where torchss has the arm and the subgroup too."""
    from ppi_py import ppi_mean_ci

    y = data["y"].to_numpy()
    code = data["code"].to_numpy()
    labeled = ~np.isnan(y)
    lower, upper = np.ravel(ppi_mean_ci(y[labeled], code[labeled], code[~labeled], alpha=0.05))
    return {"ppi_covered": int(lower <= truth <= upper), "ppi_width": upper - lower}


def replicate(learner: str, seed: int, **cell: Any) -> list[Record]:
    """One cohort. An analysis that is refused, as for a constant outcome or a ratio of no events, has no record."""
    random = np.random.default_rng(
        [seed, *(round(100 * cell[name]) for name in CELL[:4]), DESIGNS.index(cell["design"])]
    )
    whole = cohort(cell, random)
    risk = cell["prevalence"]
    effect = risk * (RISK_RATIO - 1)
    mean = risk + effect / 2
    model = {"linear": Linear(), "networks": Networks()}[learner]
    common: Record = {"covariates": ["group"], "outcome_model": model, "seed": seed}
    trial: Record = common | {"treatment": "t", "propensity_model": 0.5}
    coded: Record = {"surrogates": ["code"]}
    records = []
    try:
        data = labeled_by_design(whole, cell, trial | coded, random)
        fit = torchss.fit(data, "y", labeling="rho", **common, **coded)
        records.append(record("mean", fit.estimate(torchss.Mean()), mean))
        if cell["design"] == "random":
            records[-1] |= ppi_record(data, mean)
        fit = torchss.fit(data, "y", labeling="rho", **trial, **coded)
        result = fit.estimate(torchss.ATE())
        records += [record("arm", result.arms[0], risk), record("effect", result, effect)]
    except torchss.TorchssError:
        return records
    others = {
        "ratio": (torchss.RiskRatio(), np.log(RISK_RATIO)),
        "subgroup": (torchss.Subgroups("group"), effect * GROUP_FACTORS[0]),
    }
    for name, (estimand, truth) in others.items():
        try:
            records.append(record(name, fit.estimate(estimand), truth))
        except torchss.TorchssError:
            continue
    return records


def plain_replicate(learner: str, seed: int, prevalence: float, labels: int) -> list[Record]:
    """As many random labels, with no code."""
    cell = {"prevalence": prevalence, "sensitivity": 0.5, "specificity": 0.5}
    data = cohort(cell, np.random.default_rng([seed, round(100 * prevalence), labels]))
    data["y"] = data["y"].where(data.index < labels)
    options: Record = {"outcome_model": {"linear": Linear(), "networks": Networks()}[learner], "seed": seed}
    try:
        mean = torchss.fit(data, "y", None, ["group"], **options).estimate(torchss.Mean())
        effect = torchss.fit(data, "y", "t", ["group"], propensity_model=0.5, **options).estimate(
            torchss.ATE()
        )
    except torchss.TorchssError:
        return []
    results = {"mean": mean, "effect": effect}
    return [{"estimand": name, "plain_width": np.ptp(each.conf_int())} for name, each in results.items()]


def expected_errors(cell: pd.Series) -> float:
    """How many errors of the rarer kind a cell's random labels expect: missed cases or false alarms, if any occur."""
    risk = cell["prevalence"] * (1 + RISK_RATIO) / 2
    missed = risk * (1 - cell["sensitivity"])
    flagged = min(risk * cell["sensitivity"], (1 - risk) * (1 - cell["specificity"]))
    share_of_labels = {"mean": 1, "arm": 0.5, "subgroup": 0.5}.get(cell["estimand"], 1)
    if cell["design"] == "stratified":  # the code's negatives carry nearly all the weight
        return share_of_labels * cell["labels"] / 2 * missed
    return share_of_labels * cell["labels"] * (missed + flagged)


def cell_table(records: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell and estimand. The width is the median over 3.92 standard deviations of the estimate."""
    table = records.groupby([*CELL, "estimand"]).agg(
        runs=("covered", "size"),
        coverage=("covered", "mean"),
        wald=("wald_covered", "mean"),
        sd=("error", "std"),
        median_width=("width", "median"),
        mean_width=("width", "mean"),
    )
    table = table[table["runs"] >= FEWEST_RUNS].reset_index()
    table["width"] = table["median_width"] / (2 * Z * table["sd"])
    table["errors"] = table.apply(expected_errors, axis=1)
    # Two Monte Carlo errors under 92%.
    table["is_under"] = table["coverage"] < 0.92 - 2 * np.sqrt(0.92 * 0.08 / table["runs"])
    return table


def summary(table: pd.DataFrame, by: Any) -> pd.DataFrame:
    return table.groupby(by, observed=True).agg(
        cells=("runs", "size"),
        coverage=("coverage", "mean"),
        least=("coverage", "min"),
        under=("is_under", "sum"),
        wald=("wald", "mean"),
        least_wald=("wald", "min"),
        width=("width", "median"),
        widest=("width", "max"),
    )


def main(
    learner: str = "linear",
    replications: int = 200,
    every: int = 1,
    designs: tuple[str, ...] = ("random", "stratified", "chosen"),
    first_seed: int = 20_000,
    n_jobs: int = 2,
    out: str = "runs/rare_errors.jsonl",
) -> None:
    """The learner is linear or networks. With `every`, only each so many cells are run."""
    seeds = range(first_seed, first_seed + replications)
    chosen = [cell for cell in cells()[::every] if cell["design"] in designs]
    tasks = [cell | {"learner": learner, "seed": seed} for seed in seeds for cell in chosen]
    records = run(replicate, tasks, out, n_jobs)
    print(
        f"{int((1 - records['holds_estimate']).sum())} of {len(records):,} intervals exclude their estimate"
    )
    pooled = records.groupby("estimand").agg(
        runs=("covered", "size"), coverage=("covered", "mean"), wald=("wald_covered", "mean")
    )
    pooled["mc_error"] = np.sqrt(pooled["coverage"] * (1 - pooled["coverage"]) / pooled["runs"])
    show(f"Rare errors pooled, {learner}", pooled)
    if learner != "linear" or records.groupby([*CELL, "estimand"]).size().max() < FEWEST_RUNS:
        return

    table = cell_table(records)
    show("Rare errors by cell", table.drop(columns=["is_under", "median_width"]).set_index(CELL))
    show("Rare errors by estimand", summary(table, "estimand"))
    bands = pd.cut(
        table["errors"], [-1, 2, 10, 30, np.inf], labels=["under 2", "2 to 10", "10 to 30", "over 30"]
    )
    show("Rare errors by expected errors", summary(table, bands))

    compared = records.dropna(subset="ppi_covered").groupby(CELL[:4])
    ppi = compared.agg(runs=("covered", "size"), torchss=("covered", "mean"), ppi=("ppi_covered", "mean"))
    show("Rare errors against PPI", ppi.assign(width=compared["width"].mean() / compared["ppi_width"].mean()))

    sizes = dict.fromkeys((cell["prevalence"], cell["labels"]) for cell in chosen)
    tasks = [
        {"learner": learner, "seed": seed, "prevalence": prevalence, "labels": labels}
        for seed in seeds[: max(replications // 4, 1)]  # a mean width settles much sooner than a coverage
        for prevalence, labels in sizes
    ]
    plain = run(plain_replicate, tasks, out, n_jobs).groupby(["prevalence", "labels", "estimand"])
    both = table.merge(plain["plain_width"].mean().reset_index())
    both["ratio"] = both["mean_width"] / both["plain_width"]
    both["code"] = np.where(both["sensitivity"] + both["specificity"] > 1.5, "good", "weak")
    ratios = both.groupby(["code", "design"])["ratio"]
    gains = ratios.agg(cells="size", median="median", largest="max", wider=lambda ratio: (ratio > 1).sum())
    show("Rare errors against no code", gains)


if __name__ == "__main__":
    auto_cli(main)
