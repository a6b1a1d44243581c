"""Run replications in parallel, and resume where a killed run stopped."""

import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import torchss

Record = dict[str, Any]


def run(
    replicate: Callable[..., list[Record]],
    tasks: Iterable[Record],
    out: str,
    n_jobs: int = 1,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Call replicate(**task) for each task that the log lacks, and return the records of all the tasks.

    Each finished task is one line of the log. `scheduler` is the address of a Dask cluster to use in place of
    local processes, and n_jobs=0 only reads the log.
    """
    path = Path(out)
    wanted = {json.dumps(task, sort_keys=True): task for task in tasks}
    path.parent.mkdir(parents=True, exist_ok=True)
    done = _read_log(path)
    replicate = _importable(replicate)
    pending = [key for key in wanted if key not in done] if n_jobs else []
    with ExitStack() as stack:
        if scheduler is not None:
            from distributed import Client

            stack.enter_context(Client(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
        log = stack.enter_context(path.open("a"))
        calls = (joblib.delayed(_call)(replicate, key, wanted[key]) for key in pending)
        finished = joblib.Parallel(n_jobs or 1, return_as="generator_unordered", batch_size=1)(calls)
        for key, records in tqdm(finished, total=len(pending), disable=None):
            done[key] = records
            print("\n" + json.dumps([key, records], default=float), end="", file=log, flush=True)
    return pd.DataFrame([task | record for key, task in wanted.items() for record in done.get(key, [])])


def interleaved_tasks(counts: dict[tuple[str, str], int], first_seed: int, n_rows: int) -> list[Record]:
    """So many tasks for each learner and case. All advance at the same pace, so a partial log speaks of them all."""
    tasks: list[Record] = [
        {"case": case, "learner": learner, "seed": first_seed + index, "n_rows": n_rows}
        for (learner, case), count in counts.items()
        for index in range(count)
    ]
    return sorted(tasks, key=lambda task: (task["seed"] - first_seed) / counts[task["learner"], task["case"]])


def _importable(replicate: Callable[..., list[Record]]) -> Callable[..., list[Record]]:
    """A worker cannot find the cached functions of `__main__`, so it gets the same module under its own name."""
    spec = sys.modules["__main__"].__spec__ if getattr(replicate, "__module__", None) == "__main__" else None
    return replicate if spec is None else getattr(import_module(spec.name), replicate.__name__)


def _call(replicate: Callable[..., list[Record]], key: str, task: Record) -> tuple[str, list[Record]]:
    with warnings.catch_warnings(action="ignore", category=torchss.TorchssWarning):
        return key, replicate(**task)


def _read_log(path: Path) -> dict[str, list[Record]]:
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            key, records = json.loads(line)
        except json.JSONDecodeError:  # cut short by a kill: that task runs again
            continue
        done[key] = records
    return done


def score(result: "torchss.Result", truth: Any, **labels: Any) -> list[Record]:
    """One record per component: its error, its standard error, and whether the interval covers."""
    truths = np.broadcast_to(truth, result.estimate.shape)
    rows = zip(result.names, result.estimate, result.std_error, result.conf_int(), truths, strict=True)
    return [
        {"name": name, "error": value - true, "std_error": error, "covered": int(low <= true <= high)}
        | labels
        for name, value, error, (low, high), true in rows
    ]


def coverage_table(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    table = records.groupby(by, sort=False).agg(
        runs=("covered", "size"),
        bias=("error", "mean"),
        sd=("error", "std"),
        mean_se=("std_error", "mean"),
        coverage=("covered", "mean"),
    )
    return table.assign(mc_error=np.sqrt(table["coverage"] * (1 - table["coverage"]) / table["runs"]))


def wide_coverage(records: pd.DataFrame, by: list[str], across: str) -> pd.DataFrame:
    """Coverage with a column for each value of `across`, beside the least number of runs in the row."""
    cells = records.groupby([*by, across], sort=False)["covered"]
    table = cells.mean().unstack(across, sort=False)
    return table.assign(runs=cells.size().groupby(by, sort=False).min())


def coverage_range(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The mean, least and greatest coverage over the components that each group's results have."""
    components = coverage_table(records, [*by, "name"]).groupby(by, sort=False)
    table = components["coverage"].agg(components="size", coverage="mean", least="min", greatest="max")
    return table.assign(runs=components["runs"].min())


def error_table(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """The coverage table, with the root mean squared error and its Monte Carlo error."""
    squares = records.assign(square=records["error"] ** 2).groupby(by, sort=False)["square"]
    rmse = np.sqrt(squares.mean())
    return coverage_table(records, by).assign(rmse=rmse, rmse_mc=squares.sem() / (2 * rmse))


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    """If the environment names a folder as RESULTS, the table is written there too, for `experiments.tables`."""
    print(f"\n{title}\n{table.round(digits).to_string()}")
    if folder := os.environ.get("RESULTS"):
        name = "_".join(re.findall(r"[a-z0-9]+", title.lower()))
        table.to_csv(Path(folder, f"{name}.csv"), float_format="%.5g")
