"""The default learner against ANCOVA, in a small trial whose outcome is exactly linear."""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments.runner import Record, error_table, run, score, show

N_ROWS = 120
SLOPES = np.array([0.8, -0.6, 0.4, 0.3])
EFFECT = 0.5


def replicate(seed: int) -> list[Record]:
    """Both methods on one trial, with every row labeled and the propensity known."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((N_ROWS, len(SLOPES)))
    treated = random.permutation(N_ROWS) % 2
    y = x @ SLOPES + EFFECT * treated + random.standard_normal(N_ROWS)
    data = pd.DataFrame(x).add_prefix("x").assign(t=treated, y=y)
    result = torchss.fit(data, "y", "t", propensity_model=0.5, seed=seed).estimate(torchss.ATE())

    design = np.column_stack([treated, np.ones(N_ROWS), x])
    coefficients, squares, *_ = np.linalg.lstsq(design, y)
    std_error = np.sqrt(squares[0] / (N_ROWS - design.shape[1]) * np.linalg.inv(design.T @ design)[0, 0])
    error = coefficients[0] - EFFECT
    covered = int(abs(error) < 1.98 * std_error)  # Student's t with 114 degrees of freedom
    ancova = {"method": "ANCOVA", "error": error, "std_error": std_error, "covered": covered}
    return [*score(result, EFFECT, method="torchss"), ancova]


def main(
    replications: int = 200, first_seed: int = 5_000, n_jobs: int = 2, out: str = "runs/small_trial.jsonl"
) -> None:
    """The last columns divide each method's figures by ANCOVA's."""
    tasks = [{"seed": seed} for seed in range(first_seed, first_seed + replications)]
    table = error_table(run(replicate, tasks, out, n_jobs), ["method"])
    ratios = table[["mean_se", "rmse"]] / table.loc["ANCOVA", ["mean_se", "rmse"]]
    show("Small trial", table.join(ratios.add_suffix("_ratio")))


if __name__ == "__main__":
    auto_cli(main)
