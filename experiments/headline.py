"""The README's table and picture, made from the files of results that the evidence pages show."""

from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli
from matplotlib.figure import Figure

from experiments.tables import DOCS

RESULTS = DOCS / "results"
# What each table is about, in words that need no other page.
STUDIES = {
    "schizo, BPRS": "Psychiatric rating, from a second scale",
    "STAR": "Test scores, from earlier tests",
    "schizo, CGI": "Psychiatric rating, from a clinician's impression",
    "Job Corps": "Earnings, from earlier earnings",
    "politeness": "Politeness, from a language model",
    "diamonds": "Diamond prices",
    "Computers": "Computer prices",
    "MedExp": "Medical costs",
    "deliveries": "Delivery times",
    "mlc_churn": "Customers leaving",
    "credit_data": "Bad loans",
    "401(k)": "Household savings",
}


def _read(name: str) -> pd.DataFrame:
    return pd.read_csv(RESULTS / f"{name}.csv", index_col=0)


def labels_saved() -> dict[str, pd.Series]:
    """By table, the share of labels that could be spared. A variance falls as one over the number of labels."""
    surrogates = _read("against_no_surrogates").loc["with"].set_index("task")
    chosen = _read("chosen_labels_over_random_ones").drop(index="geometric mean")
    return {
        "With a cheap proxy for the outcome": 1 - surrogates["se_ratio"] ** 2,
        "By choosing which rows to label": 1 - chosen["se_ratio"] ** 2,
    }


def headline() -> pd.DataFrame:
    """What a user gets, and on what it was measured."""
    with_proxy, by_choosing = labels_saved().values()
    real = _read("real_tables_pooled_1_methods").loc["torchss"]
    simulated = _read("other_designs_overall").loc["torchss"]
    seconds = _read("5_folds")["seconds"]
    scale = _read("scale").loc["10 million"]

    def span(shares: pd.Series) -> str:
        return f"{shares.min():.0%} to {shares.max():.0%}"

    rows = [
        ("Labels saved by a cheap proxy", span(with_proxy), f"{len(with_proxy)} proxies in real studies"),
        (
            "Labels saved by choosing whom to label",
            span(by_choosing),
            f"{len(by_choosing)} real data sets, six with a simulated treatment",
        ),
        (
            "95% intervals that held the truth",
            f"{real['coverage']:.0%}",
            f"{real['runs']:.0f} studies with real outcomes and a simulated treatment",
        ),
        (
            "The same, where the outcome is hard to model",
            f"{simulated['coverage']:.0%}",
            f"{simulated['runs']:.0f} simulated studies",
        ),
        (
            "Time for 500 labeled and 10,000 other rows",
            f"{seconds['torchss']:.1f} s",
            f"Two CPU cores, on which DoubleML with LightGBM takes {seconds['DoubleMLSSM, LightGBM']:.1f} s",
        ),
        (
            "Time for ten million rows from disk",
            f"{scale['seconds']:.0f} s",
            f"Two CPU cores and {scale['peak_gb']:.1f} GB of memory",
        ),
    ]
    return pd.DataFrame(rows, columns=["what", "result", "measured_on"])


def picture() -> Figure:
    """A bar for each table, with a panel for each way of saving labels."""
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, (title, shares), color in zip(panels, labels_saved().items(), ("C0", "C2"), strict=True):
        percent = 100 * shares.rename(STUDIES).sort_values()
        axes.bar_label(axes.barh(percent.index, percent, color=color), fmt="%.0f%%", padding=3)
        axes.set(title=title, xlim=(0, 100), xticks=[])
        axes.tick_params(left=False)
        axes.spines[:].set_visible(False)
    figure.suptitle("Labels saved for an interval of the same width", fontweight="bold")
    return figure


def main(folder: Path = DOCS) -> None:
    """Run it after the experiments, and before `experiments.tables`."""
    headline().to_csv(folder / "results" / "headline.csv", index=False)
    picture().savefig(folder / "labels_saved.png", dpi=110)


if __name__ == "__main__":
    auto_cli(main)
