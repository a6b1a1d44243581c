"""Time and memory with millions of unlabeled rows. Run it on an idle machine."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import torch
from joblib.externals.loky import get_reusable_executor
from jsonargparse import auto_cli

import torchss
from experiments.runner import Record, run, show

PART_ROWS = 250_000
CASES = {  # labeled rows, unlabeled rows, covariates, method
    "1 million": (2_000, 10**6, 20, "torchss"),
    "10 million": (2_000, 10**7, 20, "torchss"),
    "10 million, one file, two workers": (2_000, 10**7, 20, "workers"),
    "1 million, ATE alone": (2_000, 10**6, 20, "ATE"),
    "1 million, DoubleMLSSM": (2_000, 10**6, 20, "SSM/lightgbm"),
    "ten times the labels": (20_000, 10**6, 20, "torchss"),
    "ten times the covariates": (2_000, 10**6, 200, "torchss"),
}


def _draw(size: int, p: int, seed: int) -> pd.DataFrame:
    data = torchss.datasets.simulate(size, 0, p=p, q=10, outcome="c", seed=seed).data
    return data.astype(dict.fromkeys(data.columns[2:], np.float32))


def _registry(folder: str, n_rows: int, p: int) -> Path:
    """A folder of Parquet parts of unlabeled rows. Parts that are already there are kept."""
    path = Path(folder, f"{n_rows}x{p}")
    path.mkdir(parents=True, exist_ok=True)
    for part in range(n_rows // PART_ROWS):
        file = path / f"{part:04}.parquet"
        unfinished = path / "_unfinished"
        if not file.exists():
            _draw(PART_ROWS, p, 1 + part).drop(columns="y").to_parquet(unfinished, use_dictionary=False)
            unfinished.rename(file)
    return path


def _as_one_file(folder: Path) -> Path:
    """With a row group for each part."""
    file = folder.with_suffix(".parquet")
    unfinished = folder / "_unfinished"
    parts = sorted(folder.glob("*.parquet"))
    if not file.exists():
        with pq.ParquetWriter(unfinished, pq.read_schema(parts[0]), use_dictionary=False) as writer:
            for part in parts:
                writer.write_table(pq.read_table(part))
        unfinished.rename(file)
    return file


def _measure(labeled: pd.DataFrame, path: Path, method: str, accelerator: str, precision: str) -> Record:
    """The seconds, the peak memory and the estimate of one method, in this process."""
    torchss.fit(labeled[:200], "y", "t", ["x1"], accelerator=accelerator)  # imports are not timed
    if "/" in method:
        from experiments.peers import peer_ate

        data = pd.concat([labeled, pd.read_parquet(path)], ignore_index=True)
        start = time.perf_counter()
        estimate, error = peer_ate(method, data, 0)
    else:
        n_jobs = 2 if method == "workers" else None
        start = time.perf_counter()
        options = {"accelerator": accelerator, "trainer": {"precision": precision}, "n_jobs": n_jobs}
        fit = torchss.fit(labeled, "y", "t", unlabeled=path, **options)  # type: ignore[arg-type]
        ate = fit.estimate([torchss.ATE(), torchss.QTE(0.5)][: 1 if method == "ATE" else 2])[0]
        estimate = ate.estimate[0]
        error = ate.std_error[0]
    record = {"seconds": time.perf_counter() - start, "peak_gb": _peak_bytes() / 1e9}
    if method == "workers":  # this process could not end before its idle workers did
        get_reusable_executor(reuse=True).shutdown()
    if torch.cuda.is_initialized():
        record["peak_gpu_gb"] = torch.cuda.max_memory_allocated() / 1e9
    return record | {"ate": estimate, "std_error": error}


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def replicate(case: str, folder: str, accelerator: str, precision: str) -> list[Record]:
    """Measure one case in a fresh process."""
    n, n_unlabeled, p, method = CASES[case]
    path = _registry(folder, n_unlabeled, p)
    arguments = (
        _draw(n, p, 0),
        _as_one_file(path) if method == "workers" else path,
        method,
        accelerator,
        precision,
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:  # for its own peak memory
        return [fresh.submit(_measure, *arguments).result()]


def benchmark(
    cases: tuple[str, ...] = tuple(CASES),
    accelerator: str = "cpu",
    precision: str = "32-true",
    folder: str = "runs/registry",
    out: str = "runs/scale.jsonl",
) -> None:
    """The fit, the ATE and the median effect from Parquet files, which take 3 GB in `folder`. The true ATE is 1.

    Peak memory is that of the main process, without any workers.
    """
    options = {"folder": folder, "accelerator": accelerator, "precision": precision}
    records = run(replicate, [{"case": case} | options for case in cases], out)
    table = records.drop(columns=list(options)).set_index("case")
    show("Scale", table.assign(time_over_first=table["seconds"] / table["seconds"].iloc[0]))


def agreement(folder: str = "runs/registry", n_labeled: int = 2_000, n_unlabeled: int = 10**6) -> None:
    """The relative gap between streaming the unlabeled rows and holding them in memory."""
    path = _registry(folder, n_unlabeled, 20)
    estimands = [torchss.ATE(), torchss.QTE(0.5)]
    tables = []
    for source in (path, pd.read_parquet(path)):
        results = torchss.fit(_draw(n_labeled, 20, 0), "y", "t", unlabeled=source).estimate(estimands)
        tables.append(pd.concat(result.to_frame()[["estimate", "std_error"]] for result in results))
    print((tables[0] / tables[1] - 1).abs())


if __name__ == "__main__":
    auto_cli([benchmark, agreement])
