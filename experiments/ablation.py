"""What each member of the outcome networks contributes.

With a known propensity, an outcome model's error adds E (m̂ − m)² (1 − π) / π to an arm's variance. That gives the
share of the limit from a few fits, with far less noise than the estimates would.
"""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import designs
from experiments.runner import Record, run, show
from torchss.learners import Networks

# Those that train on a few hundred labels, but for the lasso, which the others cannot do without.
MEMBERS = ("nothing", "additive", "index", "ridge", "stepwise", "process")
PAPER = {"single index": (200, 10, 10, "b"), "double index": (500, 10, 10, "e"), "wide": (200, 200, 15, "a")}


def replicate(design: str, without: str, seed: int) -> list[Record]:
    """The excess variance that the outcome model leaves on one draw, without one member of the networks."""
    if design in PAPER:
        n, p, q, outcome = PAPER[design]
        simulation = torchss.datasets.simulate(n, 2_000, p=p, q=q, outcome=outcome, seed=seed)
        data = simulation.data
        propensity = simulation.propensity
        means = simulation.mean[:, None] - [1, 0]
        noise = np.ones(2)
    else:
        draw = designs.draw(design, 500, 2_000, seed)
        data = draw.data
        propensity = draw.propensity
        means = draw.means
        noise = (draw.outcomes - draw.means) ** 2
    learner = Networks(without=[] if without == "nothing" else [without])
    fit = torchss.fit(
        data.assign(propensity=propensity), "y", "t", propensity_model="propensity", outcome_model=learner
    )
    found = fit.predictions()
    propensities = np.column_stack([1 - propensity, propensity])
    n = len(found)
    errors = found[["outcome[0]", "outcome[1]"]].to_numpy() - means[:n]
    return [{"excess": np.mean(errors**2 * (1 / propensities[:n] - 1)) / np.mean(noise / propensities)}]


def main(
    replications: int = 3, first_seed: int = 5_000, n_jobs: int = 2, out: str = "runs/ablation.jsonl"
) -> None:
    """The share of the limit with each member left out."""
    tasks = [
        {"design": design, "without": member, "seed": seed}
        for seed in range(first_seed, first_seed + replications)
        for design in (*designs.DESIGNS, *PAPER)
        for member in MEMBERS
    ]
    records = run(replicate, tasks, out, n_jobs).pivot(
        index=["design", "seed"], columns="without", values="excess"
    )
    shares = 1 / (1 + records[list(MEMBERS)])
    show("Share of the limit", shares.groupby("design").mean())
    change = np.log(shares.div(shares["nothing"], axis=0)).groupby("design")
    error = np.sqrt((change.sem() ** 2).sum()) / change.ngroups
    losses = change.mean().drop(columns="nothing")
    table = {
        "change": losses.mean(),
        "mc_error": error.drop("nothing"),
        "worst": np.expm1(losses.min()),
        "design": losses.idxmin(),
    }
    show("Ablation", pd.DataFrame(table))


if __name__ == "__main__":
    auto_cli(main)
