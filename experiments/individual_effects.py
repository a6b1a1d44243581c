"""The error of individual effects on IHDP and ACIC 2016, against BART, BCF and a causal forest.

Every method is fitted to the same random 80% of the rows, all labeled, and predicts every row's effect.
"""

import time
import warnings

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import real_data
from experiments.runner import Record, run, show

TRAINING_SHARE = 0.8
ERRORS = ["new_rows", "fitted_rows"]


def _ours(train: pd.DataFrame, rows: pd.DataFrame, seed: int) -> np.ndarray:
    return torchss.fit(train, "y", "t", seed=seed).predict(rows)["effect[1]"].to_numpy()


def _peer(method: str, x: np.ndarray, t: np.ndarray, y: np.ndarray, new: np.ndarray, seed: int) -> np.ndarray:
    """Each with its package's default priors, trees and number of draws."""
    if method == "causal_forest":
        from econml.dml import CausalForestDML

        forest = CausalForestDML(discrete_treatment=True, n_jobs=1, random_state=seed)
        return forest.fit(y, t, X=x).effect(new)

    from stochtree import BARTModel, BCFModel

    general = {"random_seed": seed, "num_threads": 1}
    if method == "bcf":
        model = BCFModel()
        model.sample(x, t, y, X_test=new, Z_test=np.ones(len(new)), general_params=general)
        return model.tau_hat_test.mean(axis=1)

    def bart(inputs: np.ndarray, outcome: np.ndarray, at: np.ndarray) -> np.ndarray:
        model = BARTModel()
        model.sample(inputs, outcome, X_test=at, general_params=general)
        return model.y_hat_test.mean(axis=1)

    if method == "bart_by_arm":
        return bart(x[t == 1], y[t == 1], new) - bart(x[t == 0], y[t == 0], new)
    both = np.vstack([np.column_stack([new, np.full(len(new), arm)]) for arm in (1, 0)])
    treated, control = np.split(bart(np.column_stack([x, t]), y, both), 2)
    return treated - control


def replicate(folder: str, data: str, case: int, method: str, seed: int) -> list[Record]:
    """One method's root mean squared error in the individual effects (PEHE), on fitted and on new rows."""
    table, truth = {"ihdp": real_data.ihdp, "acic": real_data.acic_effects}[data](folder, case)
    fitted = np.random.default_rng([seed, case]).permutation(len(table)) < TRAINING_SHARE * len(table)
    covariates = table.drop(columns=["y", "t"])
    start = time.process_time()
    if method == "torchss":
        effect = _ours(table[fitted], covariates, seed)
    else:
        x = pd.get_dummies(covariates).to_numpy(dtype=float)
        t = table["t"].to_numpy(dtype=float)[fitted]
        y = table["y"].to_numpy(dtype=float)[fitted]
        with warnings.catch_warnings(action="ignore"):
            effect = _peer(method, x[fitted], t, y, x, seed)
    squares = (effect - truth) ** 2
    errors = {"new_rows": np.sqrt(squares[~fitted].mean()), "fitted_rows": np.sqrt(squares[fitted].mean())}
    return [errors | {"seconds": time.process_time() - start}]


def ratio_to_best(records: pd.DataFrame, error: str) -> Record:
    """Our mean error over that of the peer whose mean is least, with the delta method's error for paired runs."""
    errors = records.pivot(index="case", columns="method", values=error).dropna()
    best = errors.drop(columns="torchss").mean().idxmin()
    ours = errors["torchss"]
    theirs = errors[best]
    ratio = ours.mean() / theirs.mean()
    mc_error = (ours - ratio * theirs).sem() / theirs.mean()
    return {
        "best": best,
        "ratio": ratio,
        "mc_error": mc_error,
        "wins": (ours < theirs).sum(),
        "of": len(ours),
    }


def main(
    folder: str,
    ihdp_draws: int = 10,
    acic_settings: tuple[int, ...] = (1, 2, 3, 4, 5),
    methods: tuple[str, ...] = ("torchss", "bart", "bart_by_arm", "bcf", "causal_forest"),
    seed: int = 1_000,
    n_jobs: int = 1,
    out: str = "runs/individual_effects.jsonl",
) -> None:
    """Root mean squared error against mu1 − mu0, averaged over IHDP's draws and over ACIC's settings."""
    cases = [("ihdp", draw + 1) for draw in range(ihdp_draws)] + [("acic", case) for case in acic_settings]
    tasks = [
        {"folder": folder, "data": data, "case": case, "method": method, "seed": seed}
        for data, case in cases
        for method in methods
    ]
    records = run(replicate, tasks, out, n_jobs)
    show("New rows, by case", records.pivot(index=["data", "case"], columns="method", values="new_rows"))
    means = (
        records.groupby(["method", "data"], sort=False)[[*ERRORS, "seconds"]]
        .agg(["mean", "sem"])
        .unstack(sort=False)
    )
    show("Individual effects", means.set_axis(["_".join(column) for column in means.columns], axis=1))
    if "torchss" in methods and len(methods) > 1:
        ratios = {(data, e): ratio_to_best(rows, e) for data, rows in records.groupby("data") for e in ERRORS}
        show("torchss over the best peer", pd.DataFrame.from_dict(ratios, orient="index"))


if __name__ == "__main__":
    auto_cli(main)
