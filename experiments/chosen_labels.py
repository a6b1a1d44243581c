"""Chosen labels against as many random ones, for the ATE on real tables. Both start from the same random pilot."""

from functools import cache

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import real_data, real_tables
from experiments.runner import Record, run, score, show
from torchss.learners import Linear

PILOT_SHARE = 0.3
ROWS = 4_400
LABELS = 600
PENSION_LABELS = 1_000
LEARNERS = {"networks": None, "linear": Linear()}


def _fit(data: pd.DataFrame, learner: str, seed: int, labeling: str = "random") -> torchss.Fit:
    model = LEARNERS[learner]
    return torchss.fit(
        data, "y", "t", propensity_model=model, outcome_model=model, seed=seed, labeling=labeling
    )


@cache
def _pension(folder: str, learner: str) -> tuple[pd.DataFrame, float]:
    """Its truth is unknown, so the estimate from all labels stands in. Intervals cover that more often than 95%."""
    data = real_data.pension(folder)
    return data, _fit(data, learner, 0).estimate(torchss.ATE()).estimate[0]


def replicate(table: str, learner: str, seed: int, folder: str | None) -> list[Record]:
    """Spend one budget of labels in two ways: chosen after a pilot, and all at random."""
    random = np.random.default_rng([seed, *table.encode()])
    if folder is None:
        data = real_tables.draw(table, ROWS, random)
        truth = 0.0
        n_labels = LABELS
        all_labels = _fit(data, learner, seed).estimate(torchss.ATE()).estimate[0]
    else:
        data, truth = _pension(folder, learner)
        n_labels = PENSION_LABELS
        all_labels = truth
    turn = random.permutation(len(data))
    n_pilot = round(PILOT_SHARE * n_labels)

    def labeled(rows: np.ndarray) -> pd.DataFrame:
        return data.assign(y=data["y"].where(rows))

    plan = _fit(labeled(turn < n_pilot), learner, seed).choose_labels(n_labels - n_pilot, seed=seed)
    second = labeled((turn < n_pilot) | plan["chosen"].to_numpy()).assign(
        probability=plan["labeling"].to_numpy()
    )
    fits = {
        "chosen": (_fit(second, learner, seed, "probability"), plan.attrs["expected_width"][0]),
        "random": (_fit(labeled(turn < n_labels), learner, seed), plan.attrs["random_width"][0]),
    }
    records = []
    for labels, (fit, expected) in fits.items():
        result = fit.estimate(torchss.ATE())
        gap = result.estimate[0] - all_labels
        width = np.ptp(result.conf_int())
        records += score(result, truth, labels=labels, expected=expected, width=width, gap=gap)
    return records


def _rms_ratio(chosen: pd.Series, random: pd.Series) -> tuple[float, float]:
    """With its Monte Carlo error, by the delta method over paired runs."""
    above = chosen**2
    below = random**2
    ratio = np.sqrt(above.mean() / below.mean())
    return ratio, ratio * (above / above.mean() - below / below.mean()).sem() / 2


def compare(records: pd.DataFrame) -> pd.Series:
    """Of one table. The error holds a learner's bias, which no label removes. The gap to all labels does not."""
    chosen = records[records["labels"] == "chosen"].set_index("seed")
    random = records[records["labels"] == "random"].set_index("seed")
    columns: dict[str, float] = {"runs": len(chosen)}
    for name in ("error", "gap"):
        columns[f"{name}_ratio"], columns[f"{name}_mc"] = _rms_ratio(chosen[name], random[name])
    return pd.Series(
        columns
        | {
            "se_ratio": chosen["std_error"].mean() / random["std_error"].mean(),
            "coverage": chosen["covered"].mean(),
            "coverage_random": random["covered"].mean(),
            "expected_over_obtained": chosen["expected"].mean() / chosen["width"].mean(),
        }
    )


def main(
    folder: str | None = None,
    learner: str = "networks",
    replications: int = 200,
    first_seed: int = 10_000,
    tables: tuple[str, ...] = tuple(real_tables.TABLES),
    n_jobs: int = 2,
    out: str = "runs/chosen_labels.jsonl",
) -> None:
    """The learner is networks or linear. With the folder that holds pension_401k, the 401(k) data is run too."""
    folders = dict.fromkeys(tables) | ({"401(k)": folder} if folder else {})
    tasks = [
        {"table": table, "learner": learner, "seed": seed, "folder": place}
        for seed in range(first_seed, first_seed + replications)
        for table, place in folders.items()
    ]
    records = run(replicate, tasks, out, n_jobs)
    table = pd.DataFrame({name: compare(part) for name, part in records.groupby("table", sort=False)}).T
    overall = np.exp(np.log(table[["error_ratio", "gap_ratio", "se_ratio", "expected_over_obtained"]]).mean())
    for name in ("error", "gap"):
        relative = np.linalg.norm(table[f"{name}_mc"] / table[f"{name}_ratio"]) / len(table)
        overall[f"{name}_mc"] = overall[f"{name}_ratio"] * relative
    table.loc["geometric mean"] = overall
    show("Chosen labels over random ones", table)


if __name__ == "__main__":
    auto_cli(main)
