"""The planner's widths, from pilot studies, against those of simulated larger studies, and the forecasts of
`choose_labels` against the widths obtained.
"""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.special import expit

import torchss
from experiments.catalogue_coverage import linear_fit, observe, population
from experiments.runner import Record, run, show
from torchss.learners import Linear

PILOT = (300, 1_000)
PLANS = [(300, 20_000), (1_200, 1_000), (1_200, 20_000), (3_000, 0)]
COHORT = 4_000
WAVES = (200, 400)  # labels in the pilot, and labels added to it
OVERLAPS = ("good", "poor", "a few extreme")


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
    show("Planned widths", pd.DataFrame(columns | spread))


def _cohort(overlap: str, random: np.random.Generator) -> pd.DataFrame:
    """Poor overlap has long tails of propensities on both sides. The few extreme ones are those of 5% of the rows."""
    x1, x2, x3, noise = random.normal(size=(4, COHORT))
    severity = np.where(x2 > 1.6, x2 - 0.6, 0)
    log_odds = {"good": 0.5 * x1, "poor": 2.5 * x1, "a few extreme": 0.7 * x1 - 4 * severity}[overlap]
    t = (random.random(COHORT) < expit(log_odds)).astype(int)
    return pd.DataFrame(
        {"x1": x1, "x2": x2, "x3": x3, "severity": severity, "t": t, "y": t + x1 + x2 + noise}
    )


def replicate_forecast(overlap: str, seed: int) -> list[Record]:
    data = _cohort(overlap, np.random.default_rng(seed))
    turn = np.arange(COHORT)

    def fit(labeled: np.ndarray, rho: pd.Series | None = None) -> torchss.Fit:
        seen = data.assign(y=data["y"].where(labeled))
        if rho is not None:
            seen["rho"] = rho
        labeling = "random" if rho is None else "rho"
        return torchss.fit(
            seen, "y", "t", propensity_model=Linear(), outcome_model=Linear(), labeling=labeling
        )

    plan = fit(turn < WAVES[0]).choose_labels(WAVES[1], seed=seed)
    fits = {
        "expected_width": fit((turn < WAVES[0]) | plan["chosen"].to_numpy(), plan["labeling"]),
        "random_width": fit(turn < sum(WAVES)),
        "all_labeled_width": fit(turn < COHORT),
    }
    return [
        {"name": name, "forecast": plan.attrs[name][0]}
        | {"obtained": np.ptp(final.estimate(torchss.ATE()).conf_int())}
        for name, final in fits.items()
    ]


def forecasts(
    replications: int = 40, first_seed: int = 10_000, n_jobs: int = 2, out: str = "runs/forecasts.jsonl"
) -> None:
    """The forecasts of choose_labels for the ATE, from 200 labels in a cohort of 4,000, for 400 more."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [{"overlap": overlap, "seed": seed} for seed in seeds for overlap in OVERLAPS]
    records = run(replicate_forecast, tasks, out, n_jobs)
    records["ratio"] = records["forecast"] / records["obtained"]
    ratios = records.groupby(["overlap", "name"])["ratio"]
    show("Forecast width over that obtained", ratios.agg(ratio="mean", mc_error="sem", sd_of_one_pilot="std"))


if __name__ == "__main__":
    auto_cli({"widths": main, "forecasts": forecasts})
