"""The default learner against that of an earlier commit, on the same draws. Run it after every change to the default.

A mean can hide a few very bad fits, so the worst error is compared too.
"""

import io
import shutil
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

from experiments import designs, other_designs, poor_overlap, real_benchmark, real_outcomes, real_tables
from experiments.runner import Record, run, show

ROOT = Path(__file__).parents[1]
SUITES = ("other_designs", "real_tables", "poor_overlap", "few_labels")
TITLES = {
    "other_designs": "The 14 other designs",
    "real_tables": "The six real tables",
    "few_labels": "ACIC settings 1 to 5",
}


def _tasks(
    suite: str, replications: int, folder: str | None
) -> tuple[Callable[..., list[Record]], list[Record]]:
    """The tasks are those of the experiment with the suite's name, so that both can use one log."""
    if suite == "other_designs":
        sizes = {"method": "torchss", "n": 500, "n_unlabeled": 5_000}
        seeds = range(5_000, 5_000 + replications)
        return other_designs.replicate, [
            {"design": name, "seed": seed} | sizes for seed in seeds for name in designs.DESIGNS
        ]
    if suite == "real_tables":
        seeds = range(10_000, 10_000 + 2 * replications)
        return real_outcomes.replicate_table, [
            {"table": name, "method": "torchss", "seed": seed}
            for seed in seeds
            for name in real_tables.TABLES
        ]
    if suite == "poor_overlap":
        seeds = range(5_000, 5_000 + 3 * replications)
        return poor_overlap.replicate, [
            {"design": name, "seed": seed} for seed in seeds for name in poor_overlap.DESIGNS
        ]
    seeds = range(1_000, 1_000 + replications)
    return real_benchmark.replicate, [
        {"folder": folder, "case": case, "method": "torchss", "seed": seed}
        for seed in seeds
        for case in "12345"
    ]


def measure(suite: str, replications: int, logs: str, n_jobs: int, folder: str | None = None) -> None:
    """Run one suite with whichever torchss is imported."""
    _records(suite, replications, Path(logs), n_jobs, folder)


def _records(suite: str, replications: int, logs: Path, n_jobs: int, folder: str | None) -> pd.DataFrame:
    records = run(*_tasks(suite, replications, folder), str(logs / f"{suite}.jsonl"), n_jobs)
    records["studies"] = records["design"] if suite == "poor_overlap" else TITLES[suite]
    if "covered" not in records:
        records["covered"] = records["error"].abs() < 1.96 * records["std_error"]
    return records


def _checked_out(commit: str, place: Path) -> Path:
    """A folder with that commit's library and today's experiments."""
    archive = subprocess.run(["git", "archive", commit, "torchss"], cwd=ROOT, check=True, capture_output=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(place, filter="data")
    shutil.copytree(ROOT / "experiments", place / "experiments", dirs_exist_ok=True)
    return place


def compare(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.Series:
    """Of the same draws, in the same order. The ratio's Monte Carlo error is by the delta method."""
    above = ours["error"] ** 2
    below = theirs["error"] ** 2
    ratio = np.sqrt(above.mean() / below.mean())
    return pd.Series(
        {
            "runs": len(ours),
            "rmse": np.sqrt(above.mean()),
            "rmse_then": np.sqrt(below.mean()),
            "ratio": ratio,
            "mc_error": ratio * (above / above.mean() - below / below.mean()).sem() / 2,
            "worst": np.sqrt(above.max()),
            "worst_then": np.sqrt(below.max()),
            "coverage": ours["covered"].mean(),
            "coverage_then": theirs["covered"].mean(),
        }
    )


def report(
    commit: str,
    folder: str | None = None,
    suites: tuple[str, ...] = SUITES,
    replications: int = 10,
    n_jobs: int = 2,
    logs: str = "runs",
) -> None:
    """The real tables get twice the replications, and poor overlap three times. ACIC needs the data's folder."""
    here = Path(logs).resolve()
    then = _checked_out(commit, here / f"commit-{commit}")
    rows = {}
    for suite in suites:
        if suite == "few_labels" and folder is None:
            continue
        command = [sys.executable, "-m", "experiments.against_release", "measure", suite, str(replications)]
        data = [] if folder is None else ["--folder", str(Path(folder).resolve())]
        subprocess.run([*command, str(then), str(n_jobs), *data], cwd=then, check=True)
        ours = _records(suite, replications, here, n_jobs, data[-1] if data else None)
        theirs = _records(suite, replications, then, 0, data[-1] if data else None)
        for studies, part in ours.groupby("studies", sort=False):
            rows[studies] = compare(part, theirs.loc[part.index])
    show(f"Against {commit}", pd.DataFrame(rows).T)


if __name__ == "__main__":
    auto_cli([report, measure])
