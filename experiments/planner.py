"""The planner's widths, from pilot studies, against those of simulated larger studies."""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments.catalogue_coverage import linear_fit, observe, population
from experiments.runner import Record, run, show

PILOT = (300, 1_000)
PLANS = [(300, 20_000), (1_200, 1_000), (1_200, 20_000), (3_000, 0)]


def _study(n: int, n_unlabeled: int, random: np.random.Generator) -> dict[str, torchss.Result]:
    fit = linear_fit(observe(*population(n + n_unlabeled, random), np.arange(n + n_unlabeled) < n))
    ate, qte = fit.estimate([torchss.ATE(), torchss.QTE(0.5)])
    return {"ATE": ate, "treated mean": ate.arms[1], "median effect": qte}


def replicate(seed: int) -> list[Record]:
    random = np.random.default_rng(seed)
    pilots = _study(*PILOT, random)
    return [
        {"name": name, "n": n, "N": size}
        | {"planned": pilots[name].expected_width(n, size)[0], "simulated": np.ptp(result.conf_int())}
        for n, size in PLANS
        for name, result in _study(n, size, random).items()
    ]


def main(
    replications: int = 100, first_seed: int = 10_000, n_jobs: int = 2, out: str = "runs/planner.jsonl"
) -> None:
    """Each pilot has 300 labeled and 1,000 unlabeled rows."""
    tasks = [{"seed": seed} for seed in range(first_seed, first_seed + replications)]
    cells = run(replicate, tasks, out, n_jobs).groupby(["name", "n", "N"])
    planned = cells["planned"]
    simulated = cells["simulated"].mean()
    columns = {"planned": planned.mean(), "simulated": simulated, "ratio": planned.mean() / simulated}
    spread = {"mc_error": planned.sem() / simulated, "sd_of_one_pilot": planned.std() / simulated}
    show("Width of the 95% interval", pd.DataFrame(columns | spread))


if __name__ == "__main__":
    auto_cli(main)
