"""How close the default networks come to an oracle that knows the nuisances.

With V the oracle's variance, the share of the limit is V / (V + mean (estimate − oracle's estimate)²), on paired
draws. It settles in tens of replications, where a ratio of raw mean squared errors needs hundreds.
"""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.stats import norm

import torchss
from experiments.paper_grid import DESIGN, draw_design, parse_design, printed_efficiencies
from experiments.runner import Record, coverage_table, run, score, show
from experiments.shares import geometric_mean, share_table
from experiments.truth import oracle_fit, true_mean, true_median

SCORECARD = (
    *("200/10/10/b/i", "200/10/10/c/i", "200/200/5/a/i"),
    *(
        "500/10/10/a/i",
        "500/10/10/b/i",
        "500/10/10/b/ii",
        "500/10/10/c/i",
        "500/10/10/c/iii",
        "500/10/10/e/i",
    ),
    *("500/200/5/a/i", "500/200/5/b/i", "500/200/5/c/iii", "500/200/15/a/i", "500/200/15/c/i"),
)


def replicate(n: int, p: int, q: int, outcome: str, propensity: str, control: str, seed: int) -> list[Record]:
    """Compare the default learner with the oracle on one draw, for the treated arm's mean and median."""
    draw = draw_design(n, p, q, outcome, propensity, seed)
    data = draw.data
    if control == "unrelated":  # the same noise, around another surface
        data = data.assign(y=data["y"] + (data["t"] == 0) * (0.5 * data["x1"] - draw.mean + draw.effect))
    median = true_median(q, outcome)
    estimands = [torchss.Mean(), torchss.Quantile(0.5)]
    ours = torchss.fit(data, "y", "t", seed=seed).estimate(estimands, arm=1)
    oracles = oracle_fit(draw, median, labeled_only=False).estimate(estimands, arm=1)
    below = norm.cdf(median - draw.mean)
    cases = {  # the truth, E[ψ | x], var(ψ | x) and H
        "mean": (true_mean(q, outcome), draw.mean, 1.0, 1.0),
        "median": (median, below, below * (1 - below), norm.pdf(median - draw.mean).mean()),
    }
    records = []
    for (target, (truth, phi, noise, slope)), result, oracle in zip(
        cases.items(), ours, oracles, strict=True
    ):
        residual = np.mean(noise / draw.propensity) / n
        records += score(
            result,
            truth,
            target=target,
            warned=int(bool(result.warnings)),
            gap=result.estimate[0] - oracle.estimate[0],
            limit=(residual + phi.var() / len(phi)) / slope**2,
            supervised_limit=(residual + phi.var() / n) / slope**2,
        )
    return records


def main(
    designs: tuple[str, ...] = SCORECARD,
    control: str = "unrelated",
    replications: int = 30,
    first_seed: int = 5_000,
    n_jobs: int = 2,
    out: str = "runs/scorecard.jsonl",
) -> None:
    """The treated arm's mean and median on the paper's designs, each given as n/p/q/outcome/propensity.

    The paper has no control outcome. Ours is unrelated (0.5 x1 + noise), or the same as the treated arm's.
    """
    seeds = range(first_seed, first_seed + replications)
    records = run(
        replicate,
        [parse_design(design) | {"control": control, "seed": seed} for seed in seeds for design in designs],
        out,
        n_jobs,
    )
    keys = ["target", *DESIGN]
    limits = records.groupby(keys)[["supervised_limit", "limit"]].mean()
    printed = printed_efficiencies().query("estimator == 'semi_supervised'").groupby(keys)["paper"].max()
    table = share_table(records, keys)
    table["paper_best"] = printed * limits["limit"] / limits["supervised_limit"]
    overall = pd.DataFrame({target: geometric_mean(cells) for target, cells in table.groupby("target")}).T
    overall["paper_best"] = np.exp(np.log(table["paper_best"]).groupby("target").mean())
    by_design = table.unstack("target")
    by_design.columns = [f"{target}_{column}" for column, target in by_design.columns]
    show(f"Scorecard, {control} control", by_design)
    show(
        f"Scorecard overall, {control} control",
        overall.join(coverage_table(records, ["target"])[["runs", "coverage"]]),
    )
    show(
        "Share of results with a warning",
        records.groupby(["target", "propensity"])["warned"].agg(["size", "mean"]),
    )


if __name__ == "__main__":
    auto_cli(main)
