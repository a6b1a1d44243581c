"""The ATE where the outcomes are real or published and the truth is known: six real tables, and IHDP."""

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import real_data, real_tables
from experiments.peers import peer_record
from experiments.runner import Record, error_table, run, score, show

N_LABELED = 400
N_UNLABELED = 4_000


def _record(method: str, data: pd.DataFrame, truth: float, seed: int) -> Record:
    if method != "torchss":
        return peer_record(method, data, truth, seed)
    return score(torchss.fit(data, "y", "t", seed=seed).estimate(torchss.ATE()), truth)[0]


def replicate_table(table: str, method: str, seed: int) -> list[Record]:
    data = real_tables.draw(table, N_LABELED + N_UNLABELED, np.random.default_rng(seed))
    record = _record(method, data.assign(y=data["y"][:N_LABELED]), 0.0, seed)
    return [record | {key: record[key] / data["y"].std() for key in ("error", "std_error")}]


def tables(
    methods: tuple[str, ...] = ("torchss",),
    names: tuple[str, ...] = tuple(real_tables.TABLES),
    replications: int = 50,
    first_seed: int = 10_000,
    n_jobs: int = 2,
    out: str = "runs/real_tables.jsonl",
) -> None:
    """400 labeled and 4,000 unlabeled rows. Errors are in standard deviations of the outcome."""
    seeds = range(first_seed, first_seed + replications)
    tasks = [
        {"table": name, "method": method, "seed": seed}
        for seed in seeds
        for name in names
        for method in methods
    ]
    records = run(replicate_table, tasks, out, n_jobs)
    records["z"] = records["error"] / records.groupby(["table", "method"])["std_error"].transform("mean")
    for title, by in (("Real tables", ["table", "method"]), ("Real tables pooled", ["method"])):
        bias = records.groupby(by, sort=False)["z"].agg(bias_in_errors="mean", its_mc_error="sem")
        show(f"{title}, {len(methods)} methods", error_table(records, by).join(bias))


def replicate_ihdp(folder: str, method: str, seed: int) -> list[Record]:
    data, effects = real_data.ihdp(folder, seed + 1)
    return [_record(method, data, float(effects.mean()), seed)]


def ihdp(
    folder: str,
    methods: tuple[str, ...] = ("torchss",),
    replications: int = 50,
    n_jobs: int = 2,
    out: str = "runs/ihdp.jsonl",
) -> None:
    """Every row is labeled, and the truth is the rows' mean effect."""
    tasks = [
        {"folder": folder, "method": method, "seed": seed}
        for seed in range(replications)
        for method in methods
    ]
    records = run(replicate_ihdp, tasks, out, n_jobs)
    absolute = records["error"].abs().groupby(records["method"]).agg(mean_absolute="mean", its_mc_error="sem")
    show("IHDP", error_table(records, ["method"]).join(absolute))


if __name__ == "__main__":
    auto_cli([tables, ihdp])
