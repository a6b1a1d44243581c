"""The default networks and DoubleML on real covariates: ACIC 2016, 401(k) and NHEFS."""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import real_data
from experiments.peers import PEERS, peer_ate
from experiments.runner import Record, run, show

# DoubleML's published 401(k) results with every row labeled: the ATE with forests, and QTEs with LightGBM.
PUBLISHED = {
    "ATE": (8102, 1121),
    "QTE(0.25)": (1000, 245),
    "QTE(0.5)": (4601, 448),
    "QTE(0.75)": (12410, 1018),
}


def replicate(folder: str, case: str, method: str, seed: int) -> list[Record]:
    """One method's error in the ATE, after most outcomes of a data set are hidden."""
    if case == "pension":
        data = real_data.keep_labels(real_data.pension(folder), 1_000, seed)
        truth = PUBLISHED["ATE"][0] * 1.0
    else:
        data, truth = real_data.acic(folder, int(case))
        data = real_data.keep_labels(data, 500, seed, int(case))
    if method == "torchss":
        result = torchss.fit(data, "y", "t", seed=seed).estimate(torchss.ATE())
        estimate = result.estimate[0]
        error = result.std_error[0]
    else:
        estimate, error = peer_ate(method, data, seed)
    return [{"error": estimate - truth, "std_error": error}]


def _summary(records: pd.DataFrame) -> pd.Series:
    """Error, bias and coverage over the runs. A name that ends in _mc is a Monte Carlo error."""
    squares = records["error"] ** 2
    covered = records["error"].abs() < 1.96 * records["std_error"]
    count = len(records)
    rmse = np.sqrt(squares.mean())
    return pd.Series(
        {"runs": count, "rmse": rmse, "rmse_mc": squares.sem() / (2 * rmse), "bias": records["error"].mean()}
        | {"mean_se": records["std_error"].mean(), "mean_se_mc": records["std_error"].sem()}
        | {"coverage": covered.mean(), "coverage_mc": covered.sem()}
    )


def few_labels(
    folder: str,
    cases: tuple[str, ...] = ("1", "2", "3", "4", "5", "pension"),
    methods: tuple[str, ...] = ("torchss", *PEERS),
    replications: int = 20,
    first_seed: int = 1_000,
    n_jobs: int = 2,
    out: str = "runs/few_labels.jsonl",
) -> None:
    """ACIC settings with 500 labels, and 401(k) with 1,000, where errors are from the published estimate."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [
        {"folder": folder, "case": c, "method": m, "seed": s} for s in seeds for c in cases for m in methods
    ]
    records = run(replicate, tasks, out, n_jobs)
    records["data"] = np.where(records["case"] == "pension", "401(k)", "ACIC")
    show("Few labels by setting", records.groupby(["case", "method"])[["error", "std_error"]].apply(_summary))
    show("Few labels", records.groupby(["data", "method"])[["error", "std_error"]].apply(_summary))


def published(folder: str, seed: int = 0) -> None:
    """401(k) against DoubleML's published results, the same with 1,000 labels, and NHEFS."""
    data = real_data.pension(folder)
    estimands = [torchss.ATE(), torchss.QTE([0.25, 0.5, 0.75])]
    theirs = pd.DataFrame(PUBLISHED, index=["published", "published_se"]).T
    for title, study in [
        ("every row labeled", data),
        ("1,000 labels", real_data.keep_labels(data, 1_000, seed)),
    ]:
        results = torchss.fit(study, "y", "t", seed=seed).estimate(estimands)
        table = pd.concat(result.to_frame() for result in results).drop(columns="p_value").join(theirs)
        gap = (table["estimate"] - table["published"]) / table["published_se"]
        show(
            f"401(k), {title}",
            table.assign(gap_in_se=gap, se_ratio=table["std_error"] / table["published_se"]),
            2,
        )
    show(
        "NHEFS", torchss.fit(real_data.nhefs(folder), "y", "t", seed=seed).estimate(torchss.ATE()).to_frame()
    )


if __name__ == "__main__":
    auto_cli([few_labels, published])
