"""What surrogates buy on real data, where every outcome is known and all but a tenth are hidden."""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments.real_data import keep_labels
from experiments.runner import Record, run, score, show
from experiments.speed import seconds

LABELED_SHARE = 0.1
POLITENESS_FEATURES = [f"Feature_{number}" for number in range(1, 22) if number != 3]
# The file, treatment, outcome and surrogates, and the covariates as a list or a range of columns.
TASKS: dict[str, tuple[str, str, str, list[str], Any]] = {
    "schizo, BPRS": ("schizo", "Treat", "PANSS", ["BPRS"], []),
    "schizo, CGI": ("schizo", "Treat", "PANSS", ["CGI"], []),
    "STAR": ("star", "small", "score3", ["scorek", "score1", "score2"], slice("gender", "schoolk")),
    "Job Corps": (
        "jobcorps",
        "assignment",
        "earny4",
        ["earnq4", "pworky1", "earny2", "pworky2", "earny3", "pworky3"],
        slice("female", "alcoholmis"),
    ),
    "politeness": (
        "politeness",
        "Feature_3",
        "Prediction_human",
        ["Prediction_gpt-4o", "Confidence_gpt-4o"],
        POLITENESS_FEATURES,
    ),
}


@cache
def read(folder: str, task: str) -> tuple[pd.DataFrame, list[str]]:
    file, treatment, outcome, surrogates, covariates = TASKS[task]
    table = pd.read_csv(Path(folder, "surrogates", f"{file}.csv")).dropna(subset=[outcome])
    data = pd.concat([table.loc[:, covariates], table[surrogates]], axis=1)
    return data.assign(y=table[outcome], t=table[treatment]), surrogates


@cache
def all_label_estimate(folder: str, task: str) -> float:
    data, surrogates = read(folder, task)
    return float(torchss.fit(data.drop(columns=surrogates), "y", "t").estimate(torchss.ATE()).estimate[0])


def replicate(folder: str, task: str, variant: str, seed: int) -> list[Record]:
    """Score one masking against the estimate from all labels: with, without or with shuffled surrogates."""
    whole, surrogates = read(folder, task)
    data = keep_labels(whole, round(LABELED_SHARE * len(whole)), seed)
    if variant == "shuffled":  # the same columns, made useless
        order = np.random.default_rng([seed, 1]).permutation(len(data))
        data[surrogates] = data[surrogates].iloc[order].set_axis(data.index)
    elif variant == "without":
        data = data.drop(columns=surrogates)
        surrogates = []
    result = torchss.fit(data, "y", "t", surrogates=surrogates, seed=seed).estimate(torchss.ATE())
    return score(result, all_label_estimate(folder, task), warned=int(bool(result.warnings)))


def _against_without(records: pd.DataFrame) -> pd.Series:
    """Standard errors and errors, as ratios to those of the same maskings without surrogates."""
    ratio = records["std_error"] / records["std_error_without"]
    squares = records[["error", "error_without"]] ** 2
    rmse_ratio = np.sqrt(squares["error"].mean() / squares["error_without"].mean())
    relative = squares / squares.mean()
    return pd.Series(
        {"runs": len(records), "se_ratio": ratio.mean(), "se_ratio_mc": ratio.sem(), "rmse_ratio": rmse_ratio}
        # A variance falls as one over the labels, so this share of them could be spared at the same precision.
        | {"labels_saved": 1 - ratio.mean() ** 2, "labels_saved_mc": 2 * ratio.mean() * ratio.sem()}
        | {"rmse_ratio_mc": rmse_ratio * (relative["error"] - relative["error_without"]).sem() / 2}
        | {"rmse_over_se": np.sqrt(squares["error"].mean()) / records["std_error"].mean()}
        | {"coverage": records["covered"].mean(), "warned": records["warned"].mean()}
    )


def real(
    folder: str,
    tasks: tuple[str, ...] = tuple(TASKS),
    replications: int = 30,
    shuffled: int = 8,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/surrogates.jsonl",
) -> None:
    """The ATE with the default networks. Errors are from the estimate with every label."""
    wanted = [
        {"folder": folder, "task": task, "variant": variant, "seed": first_seed + k}
        for k in range(replications)
        for task in tasks
        for variant in ["without", "with"] + ["shuffled"] * (k < shuffled)
    ]
    records = run(replicate, wanted, out, n_jobs)
    without = records[records["variant"] == "without"]
    paired = records[records["variant"] != "without"].merge(
        without, on=["task", "seed"], suffixes=("", "_without")
    )
    show("Against no surrogates", paired.groupby(["variant", "task"])[list(paired)].apply(_against_without))


def replicate_mean(folder: str, seed: int) -> list[Record]:
    """Compare intervals for a mean with those of prediction-powered inference (PPI++), on one masking."""
    from ppi_py import ppi_mean_ci

    whole, surrogates = read(folder, "politeness")
    data = keep_labels(whole[["y", *surrogates]], round(LABELED_SHARE * len(whole)), seed)
    labeled = data["y"].notna().to_numpy()
    confidence = data[surrogates[1]].fillna(0.5).to_numpy()
    says_polite = (data[surrogates[0]] == "polite").to_numpy() * 1.0
    guesses = {
        "PPI++, label": says_polite,
        "PPI++, confidence": np.where(says_polite, confidence, 1 - confidence),
    }
    limits = {
        name: np.ravel(
            ppi_mean_ci(data["y"].to_numpy()[labeled], guess[labeled], guess[~labeled], alpha=0.05)
        )
        for name, guess in guesses.items()
    }
    limits["torchss"] = (
        torchss.fit(data, "y", surrogates=surrogates, seed=seed).estimate(torchss.Mean()).conf_int()[0]
    )
    return [
        {"method": name, "width": upper - lower, "covered": int(lower <= whole["y"].mean() <= upper)}
        for name, (lower, upper) in limits.items()
    ]


def prediction_powered(
    folder: str,
    replications: int = 30,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/ppi.jsonl",
) -> None:
    """The share of polite requests, with no treatment and no covariates, against ppi-python's PPI++."""
    tasks = [{"folder": folder, "seed": first_seed + k} for k in range(replications)]
    records = run(replicate_mean, tasks, out, n_jobs)
    widths = records.pivot(index="seed", columns="method", values="width")
    ours = widths.rdiv(widths["torchss"], axis=0)
    table = {"width": widths.mean(), "ours_over_this": ours.mean(), "mc_error": ours.sem()}
    show(
        "Against prediction-powered inference",
        pd.DataFrame(table | {"coverage": records.groupby("method")["covered"].mean()}),
        4,
    )


def timing(repeats: int = 3) -> None:
    """The fit and the ATE at n = 500 and N = 10,000. Run it on an idle machine."""
    data = torchss.datasets.simulate(10_500, 0, outcome="b", seed=5_000).data
    surrogate = data["y"] + np.random.default_rng(0).standard_normal(len(data))
    data["y"] = data["y"][:500]

    def job(rows: pd.DataFrame, surrogates: list[str]) -> None:
        torchss.fit(rows, "y", "t", surrogates=surrogates).estimate(torchss.ATE())

    job(data[:600], [])  # loads Lightning
    jobs = {"without": partial(job, data, []), "with": partial(job, data.assign(s=surrogate), ["s"])}
    times = pd.Series({name: seconds(each, repeats) for name, each in jobs.items()})
    show("Seconds", pd.DataFrame({"seconds": times, "ratio": times / times["without"]}), 2)


if __name__ == "__main__":
    auto_cli([real, prediction_powered, timing])
