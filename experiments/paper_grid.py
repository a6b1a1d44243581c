"""The paper's simulations (section 5), with our figures beside its printed ones."""

from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments.runner import Record, coverage_table, run, score, show
from experiments.truth import linear_limit, oracle_fit, true_mean, true_median
from torchss.learners import KernelSmoother, Linear

PRINTED = Path(__file__).parent / "printed"
PAPER_REPLICATIONS = 500
DESIGN = ["n", "p", "q", "outcome", "propensity"]
CELL = ["target", *DESIGN, "propensity_model", "outcome_model"]
RIGHT_PROPENSITY = [("i", "lin"), ("i", "quad"), ("iii", "quad")]


def parse_design(design: str) -> Record:
    n, p, q, outcome, propensity = design.split("/")
    return dict(zip(DESIGN, (int(n), int(p), int(q), outcome, propensity), strict=True))


def draw_design(
    n: int, p: int, q: int, outcome: str, propensity: str, seed: int
) -> "torchss.datasets.Simulation":
    """One study from a design of the paper."""
    # Each design has its own draws, so that Monte Carlo errors are independent between designs.
    design_seed = int(
        np.random.SeedSequence([seed, n, p, q, ord(outcome), len(propensity)]).generate_state(1)[0]
    )
    return torchss.datasets.simulate(
        n, 10_000, p=p, q=q, outcome=outcome, propensity=propensity, seed=design_seed
    )


def replicate(
    n: int, p: int, q: int, outcome: str, propensity: str, methods: list[str], seed: int
) -> list[Record]:
    """Score the treated arm's mean and median on one draw, by each of the methods."""
    draw = draw_design(n, p, q, outcome, propensity, seed)
    truths = {"mean": true_mean(q, outcome), "median": true_median(q, outcome)}
    # The paper studies the treated arm only. Constant control outcomes cost nothing to fit.
    data = draw.data.assign(y=draw.data["y"] * draw.data["t"])
    tables = {
        "supervised": (data[:n], None),
        "semi_supervised": (data, None),
        "no_treatment": (data[:n], data[n:].drop(columns=["y", "t"])),
    }
    penalty = "l1" if p > 10 else None
    learners = {
        "lin": Linear(1, penalty),
        "quad": Linear(2, penalty),
        "pr": Linear(1, penalty),
        "ks1": KernelSmoother("linear", penalty),
        "ks2": KernelSmoother("sir", penalty),
    }

    def measure(fit: torchss.Fit, estimator: str, **labels: str) -> list[Record]:
        """Score one fit, and for a semi-supervised one also its models on the labeled rows only."""
        records = []
        results = fit.estimate([torchss.Mean(), torchss.Quantile(0.5)], arm=1, steps=1)
        for (target, truth), result in zip(truths.items(), results, strict=True):
            records += score(result, truth, target=target, estimator=estimator, **labels)
            if estimator == "semi_supervised" and result.labeled_only is not None:
                records += score(
                    result.labeled_only, truth, target=target, estimator="pseudo_supervised", **labels
                )
        return records

    records = measure(oracle_fit(draw, truths["median"], labeled_only=True), "oracle")
    for method in methods:
        estimator, propensity_model, outcome_model = method.split("/")
        fit = torchss.fit(
            tables[estimator][0],
            "y",
            "t",
            unlabeled=tables[estimator][1],
            propensity_model=learners[propensity_model],
            outcome_model=learners[outcome_model],
            n_folds=10,
            clip=0,
            seed=seed,
        )
        records += measure(fit, estimator, propensity_model=propensity_model, outcome_model=outcome_model)
    return records


def printed_efficiencies() -> pd.DataFrame:
    wide = pd.read_csv(PRINTED / "efficiency.csv", comment="#")
    printed = wide.melt(["target", *DESIGN], value_name="paper")
    methods = printed.pop("variable").str.split("/", expand=True)
    return printed.join(methods.set_axis(["estimator", "propensity_model", "outcome_model"], axis=1))


def efficiencies(records: pd.DataFrame) -> pd.DataFrame:
    """Mean squared error of the supervised oracle over that of each estimator, on paired draws."""
    keys = ["target", *DESIGN, "seed"]
    oracle = records[records["estimator"] == "oracle"][[*keys, "error"]]
    paired = records[records["estimator"] != "oracle"].merge(oracle, on=keys, suffixes=("", "_oracle"))

    def ratio(cell: pd.DataFrame) -> pd.Series:
        ours = cell["error"] ** 2
        best = cell["error_oracle"] ** 2
        value = best.mean() / ours.mean()
        spread = (best / best.mean() - ours / ours.mean()).std()
        return pd.Series({"runs": len(cell), "ours": value, "mc_error": value * spread / np.sqrt(len(cell))})

    table = paired.groupby([*CELL, "estimator"])[["error", "error_oracle"]].apply(ratio)
    table = table.join(printed_efficiencies().set_index([*CELL, "estimator"]))
    # The paper prints no Monte Carlo error: take our relative error at its number of replications.
    theirs = table["paper"] * table["mc_error"] / table["ours"] * np.sqrt(table["runs"] / PAPER_REPLICATIONS)
    return table.assign(z=(table["ours"] - table["paper"]) / np.hypot(table["mc_error"], theirs))


def report(records: pd.DataFrame) -> None:
    """Print the efficiencies, and how they agree with the paper's. A ratio is a geometric mean of ours over theirs."""
    table = efficiencies(records)
    show("Efficiency relative to the supervised oracle", table, 2)
    compared = table.dropna()
    show("Efficiency beside the paper", compared, 2)
    show("Cells more than three Monte Carlo errors below the paper", compared[compared["z"] < -3], 2)
    agreement = compared.assign(
        within_or_above=compared["z"] >= -3, ratio=np.log(compared["ours"] / compared["paper"])
    )
    show(
        "Agreement with the paper",
        agreement.groupby(["p", "target", "estimator", "outcome_model"]).agg(
            cells=("z", "size"),
            within_or_above=("within_or_above", "sum"),
            ratio=("ratio", lambda v: np.exp(v.mean())),
        ),
    )
    show(
        "Limit of PR for the mean, at 500/10/10/·/i",
        pd.Series({outcome: linear_limit(outcome) for outcome in "abcde"}),
        2,
    )

    semi = records[records["estimator"] == "semi_supervised"]
    printed = pd.read_csv(PRINTED / "coverage.csv", comment="#").melt(
        ["target", *DESIGN], var_name="propensity_model", value_name="paper"
    )
    coverage = (
        coverage_table(semi, CELL).join(printed.assign(outcome_model="ks1").set_index(CELL)).sort_index()
    )
    show("Semi-supervised coverage", coverage)
    is_right = pd.MultiIndex.from_frame(semi[["propensity", "propensity_model"]]).isin(RIGHT_PROPENSITY)
    show(
        "The paper's coverage, where the propensity model is right",
        coverage_table(semi[is_right], ["p", "target", "outcome_model"]),
    )
    right = coverage_table(semi[is_right], CELL)
    outside = (right["coverage"] - 0.95).abs() > 0.02 + 2 * np.sqrt(0.95 * 0.05 / right["runs"])
    show(f"Of those {len(right)} cells, outside 93-97% by over two Monte Carlo errors", right[outside])


def main(
    designs: list[str],
    methods: list[str],
    replications: int = 200,
    n_jobs: int = 2,
    scheduler: str | None = None,
    out: str = "runs/paper_grid.jsonl",
) -> None:
    """Run part of the grid, or go on with it.

    Args:
        designs: Each as n/p/q/outcome/propensity, such as 500/10/10/a/i.
        methods: Each as estimator/propensity model/outcome model, such as semi_supervised/lin/ks1.
        replications: Draws per design.
        n_jobs: Processes; 0 prints what has been run so far.
        scheduler: The address of a Dask cluster to run on.
        out: The log of finished replications.
    """
    tasks = [
        parse_design(design) | {"methods": methods, "seed": seed}
        for seed in range(replications)
        for design in designs
    ]
    report(run(replicate, tasks, out, n_jobs, scheduler))


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
