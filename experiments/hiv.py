"""The paper's study of HIV mutations and resistance to lamivudine (3TC), from a file in Stanford's format."""

from pathlib import Path

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from matplotlib.figure import Figure

import torchss
from experiments.real_data import keep_labels
from experiments.runner import Record, run, show
from torchss.learners import Forest, KernelSmoother, Linear, Networks

POSITIONS = (39, 69, 75, 98, 123, 162, 184, 203)
# The paper's semi-supervised 95% intervals for the ATE, with Lin-KS2.
PRINTED_ATE = {
    39: "[0.13, 0.38]",
    69: "[0.19, 0.44]",
    75: "[0.08, 0.32]",
    98: "[0.06, 0.37]",
    123: "[-0.12, 0.13]",
    162: "[-0.14, 0.12]",
    184: "[2.08, 2.35]",
    203: "[0.17, 0.51]",
}
ESTIMATORS = ("supervised", "semi-supervised")


def read_stanford(path: str) -> pd.DataFrame:
    """y is log₁₀ fold resistance, and P1 to P240 are 1 for a mutation. An unknown residue counts as none."""
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    mutated = ~table[[f"P{position}" for position in range(1, 241)]].isin(["-", ".", ""])
    resistance = table["3TC"].replace(["NA", ""], np.nan).astype(float)
    return pd.concat([np.log10(resistance).rename("y"), mutated.astype(int)], axis=1)


def replicate(
    file: str, n_labeled: int, position: int, pair: str, estimator: str, n_repeats: int, n_trees: int
) -> list[Record]:
    """The effects of the mutation at one position, by one estimator and one pair of learners."""
    data = keep_labels(read_stanford(file), n_labeled, 0)
    lasso = Linear(penalty="l1")
    propensity_model, outcome_model = {
        "Lin-KS2": (lasso, KernelSmoother("sir", "l1")),
        "Lin-PR": (lasso, lasso),
        "RF-RF": (Forest(n_trees), Forest(n_trees)),
        "networks": (Networks(), Networks()),
    }[pair]
    fit = torchss.fit(
        data.dropna() if estimator == "supervised" else data,
        "y",
        f"P{position}",
        propensity_model=propensity_model,
        outcome_model=outcome_model,
        n_repeats=n_repeats,
    )
    extra = {"labeling_p": fit.diagnostics().labeling_p_value}
    results = fit.estimate([torchss.ATE(), torchss.QTE(0.5)])
    return [result.to_frame().reset_index().to_dict("records")[0] | extra for result in results]


def plot(records: pd.DataFrame) -> Figure:
    """The intervals, with a row of panels for each effect and a column for each position."""
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    positions = records["position"].unique()
    grid = figure.subplots(2, len(positions), squeeze=False)
    pairs = records["pair"].unique().tolist()
    for row, (name, results) in zip(grid, records.groupby("name"), strict=True):
        row[0].set_ylabel(f"{name}, log₁₀ fold resistance")
        for axes, position in zip(row, positions, strict=True):
            for shift, estimator in zip((-0.17, 0.17), ESTIMATORS, strict=True):
                shown = results[(results["position"] == position) & (results["estimator"] == estimator)]
                x = shown["pair"].map(pairs.index) + shift
                color = "C0" if shift > 0 else "0.6"
                axes.vlines(x, shown["ci_lower"], shown["ci_upper"], color, label=estimator)
                axes.plot(x, shown["estimate"], ".", color=color)
            axes.axhline(0, color="black", linewidth=0.5)
            axes.set_xticks(range(len(pairs)), pairs, rotation=90)
            axes.set_title(f"m = {position}")
            axes.tick_params(labelsize=8)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def main(
    file: str,
    positions: tuple[int, ...] = POSITIONS,
    pairs: tuple[str, ...] = ("Lin-KS2", "Lin-PR", "RF-RF", "networks"),
    n_labeled: int = 423,
    n_repeats: int = 10,
    n_trees: int = 500,
    n_jobs: int = 2,
    out: str = "runs/hiv.jsonl",
) -> None:
    """The effect of a mutation at each position, adjusted for the other 239. The plot is written beside the log."""
    common = {"file": file, "n_labeled": n_labeled, "n_repeats": n_repeats, "n_trees": n_trees}
    tasks = [
        common | {"position": position, "pair": pair, "estimator": estimator}
        for position in positions
        for pair in pairs
        for estimator in ESTIMATORS
    ]
    records = run(replicate, tasks, out, n_jobs)
    records["interval"] = records.apply("[{0.ci_lower:.2f}, {0.ci_upper:.2f}]".format, axis=1)
    records["width"] = records["ci_upper"] - records["ci_lower"]
    cells = records.set_index(["name", "position", "pair", "estimator"])
    show("HIV intervals", cells["interval"].unstack(["pair", "estimator"]))
    is_shown = (records["name"] == "ATE") & (records["estimator"] == "semi-supervised")
    ours = records[is_shown].pivot(index="position", columns="pair", values="interval")
    show("HIV against the paper", ours.join(pd.Series(PRINTED_ATE, name="paper")))
    show("Median width", cells["width"].groupby(["name", "pair", "estimator"]).median().unstack())
    print(f"\nLabeled against unlabeled rows: median permutation p = {records['labeling_p'].median():.2f}")
    plot(records).savefig(Path(out).with_suffix(".png"), dpi=90)


if __name__ == "__main__":
    auto_cli(main, as_positional=False)
