"""Time the library and its peers in one run, on the same cores. Run it on an idle machine."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jsonargparse import auto_cli

import torchss
from experiments import real_data
from experiments.peers import peer_ate, peer_qte
from experiments.runner import show
from torchss.learners import KernelSmoother, Learner, Linear, Networks, TrainingSet


def seconds(job: Callable[[], object], repeats: int = 1) -> float:
    """The median of several timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def _compare(title: str, times: dict[str, float]) -> None:
    table = pd.DataFrame({"seconds": times})
    show(title, table.assign(over_first=table["seconds"] / table["seconds"].iloc[0]))


def simulated(folds: tuple[int, ...] = (5, 10), repeats: int = 3, stacking: bool = False) -> None:
    """At n = 500, N = 10,000 and p = 10. With `stacking`, also what training the folds together saves."""
    data = torchss.datasets.simulate(outcome="b", seed=5_000).data
    for n_folds in folds:
        fit = partial(torchss.fit, data, "y", "t", n_folds=n_folds)
        fit()  # loads Lightning, which the timings leave out
        kernel = partial(fit, propensity_model=Linear(), outcome_model=KernelSmoother())
        jobs: dict[str, Callable[[], object]] = {
            "torchss": lambda fit=fit: fit().estimate(torchss.ATE()),  # type: ignore[misc]
            "torchss with the paper's kernel smoother, and the median too": lambda fit=kernel: fit().estimate(
                [torchss.ATE(), torchss.QTE(0.5)]
            ),  # type: ignore[misc]
            "DoubleMLSSM, MLP": partial(peer_ate, "SSM/mlp", data, 0, n_folds),
            "DoubleMLSSM, LightGBM": partial(peer_ate, "SSM/lightgbm", data, 0, n_folds),
        }
        # The jobs take turns, so that a slow spell of the machine falls on all of them.
        turns = pd.DataFrame([{name: seconds(job) for name, job in jobs.items()} for _ in range(repeats)])
        _compare(f"{n_folds} folds", turns.median().to_dict())
        if stacking:
            _compare(f"{n_folds} folds, outcome networks", _stacking(fit, repeats))
        _compare(f"{n_folds} folds, further estimands", _further_estimands(fit))


class _FoldByFold(Learner):
    """The default networks, trained one fold at a time, to show what stacking the folds saves."""

    def fit(self, rows: TrainingSet) -> Any:
        return Networks().fit(rows)


def _stacking(fit: Callable[..., torchss.Fit], repeats: int) -> dict[str, float]:
    learners = {"stacked": Networks(), "one fold and arm at a time": _FoldByFold()}
    return {
        name: seconds(partial(fit, propensity_model=Linear(), outcome_model=learner), repeats)
        for name, learner in learners.items()
    }


def _further_estimands(fit: Callable[[], torchss.Fit]) -> dict[str, float]:
    """The seconds of a fit, and of each estimand that is asked of it afterwards."""
    times = {"fit": seconds(fit)}
    fitted = fit()
    for estimand in (
        torchss.ATE(),
        torchss.QTE(0.5),
        torchss.QTE([0.25, 0.5, 0.75]),
        torchss.ATT(),
        torchss.CVaR(0.75),
        torchss.LinearRegression(["x1", "x2"]),
        torchss.QuantileRegression(["x1"]),
    ):
        times[f"then {estimand!r}"] = seconds(partial(fitted.estimate, estimand))
    return times


def many_labels(n_rows: int = 64_000) -> None:
    """Processor seconds for the fit and the ATE, with three arms and every row labeled."""
    data = torchss.datasets.simulate(n_rows, 0, p=20, q=10, outcome="c", seed=5_000).data
    data["t"] += data["t"] * (data.index % 2)
    torchss.fit(data[:200], "y", "t", ["x1"])  # loads Lightning
    start = time.process_time()
    torchss.fit(data, "y", "t").estimate(torchss.ATE())
    show("Many labels", pd.DataFrame({"seconds": [time.process_time() - start]}, index=[n_rows]))


def quantiles(folder: str) -> None:
    """401(k) with every row labeled: the fit and 17 quantiles, with five folds."""
    data = real_data.pension(folder)
    taus = (np.arange(2, 19) / 20).tolist()
    times = {
        "torchss": seconds(lambda: torchss.fit(data, "y", "t").estimate(torchss.QTE(taus))),
        "DoubleMLQTE, LightGBM": seconds(lambda: peer_qte(data, taus, 0)),
    }
    _compare("401(k), 17 quantiles", times)


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchss.TorchssWarning)
    auto_cli([simulated, many_labels, quantiles])
