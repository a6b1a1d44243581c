"""Chosen labels against as many random ones, for the ATE on real tables. Both start from the same random pilot.

A cohort is fitted once with every label, and many draws of labels are compared with that fit. They all take its
cross-fitted propensity as known. A propensity reads no outcome, so this saves time and favours neither kind of label.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jsonargparse import auto_cli
from scipy.optimize import brentq
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.model_selection import KFold, cross_val_predict

import torchss
from experiments import real_data, real_tables
from experiments.runner import Record, run, show
from torchss.learners import Linear

ROWS = 4_400
PILOT = 250
LABELS = 800
LEARNERS = {"networks": None, "linear": Linear()}
LEAST_PROPENSITY = 0.01  # where a fit clips it by default
LEAST_SQUARE = 0.02  # of the mean square, added for the gamma loss, which takes no zeros


@dataclass(frozen=True)
class Cohort:
    """A table with every label, and what the fit to all of them says."""

    data: pd.DataFrame  # with the column `propensity`
    estimate: float
    terms: np.ndarray  # |w e|, each row's weight times its residual
    importance: np.ndarray  # |w| σ, with the known spread

    def design_variance(self, labeling: np.ndarray) -> float:
        """Σ w² e² (1 / ρ − 1) / N², the mean square gap to the estimate with every label if the models stay fixed."""
        return np.mean(self.terms**2 * (1 / labeling - 1)) / len(self.terms)

    def best_labeling(self) -> np.ndarray:
        """Neyman allocation with the known spreads. No row can fall below its probability in the pilot."""
        relative = self.importance / self.importance.mean()

        def labeling(scale: float) -> np.ndarray:
            return (scale * relative).clip(PILOT / len(relative), 1)

        return labeling(brentq(lambda scale: labeling(scale).sum() - LABELS, 0, 1 / relative.min()))


def known_spread(features: pd.DataFrame, residual: np.ndarray) -> np.ndarray:
    """σ(x) from every label, up to a constant. It is out of fold, since no design can know a row's own residual."""
    x = pd.get_dummies(features, dtype=float).to_numpy()
    squares = residual**2 / np.mean(residual**2) + LEAST_SQUARE
    models = [
        ExtraTreesRegressor(40, min_samples_leaf=10, max_features=0.5, random_state=0),
        HistGradientBoostingRegressor(loss="gamma", max_depth=3, max_iter=60, min_samples_leaf=40),
    ]
    folds = KFold(5, shuffle=True, random_state=0)
    return np.sqrt(np.mean([cross_val_predict(model, x, squares, cv=folds) for model in models], axis=0))


def fit_cohort(data: pd.DataFrame, learner: str, seed: int) -> Cohort:
    model = LEARNERS[learner]
    fit = torchss.fit(data, "y", "t", propensity_model=model, outcome_model=model, seed=seed)
    predicted = fit.predictions().sort_index()
    is_treated = data["t"] == 1
    propensity = predicted["propensity[1]"].clip(LEAST_PROPENSITY, 1 - LEAST_PROPENSITY)
    weight = 1 / propensity.where(is_treated, 1 - propensity).to_numpy()
    mean = predicted["outcome[1]"].where(is_treated, predicted["outcome[0]"])
    residual = (data["y"] - mean).to_numpy()
    data = data.assign(propensity=propensity)
    spread = known_spread(data.drop(columns="y").assign(predicted_mean=mean), residual)
    return Cohort(data, fit.estimate(torchss.ATE()).estimate[0], np.abs(weight * residual), weight * spread)


def draw_labels(cohort: Cohort, learner: str, random: np.random.Generator, refit: bool) -> Record:
    """Spend one budget of labels in two ways: chosen after a pilot, and all at random."""
    data = cohort.data
    turn = random.permutation(len(data))
    seed = int(random.integers(2**31 - 1))
    options: Record = {"propensity_model": "propensity", "outcome_model": LEARNERS[learner], "seed": seed}

    def fit(is_labeled: np.ndarray, labeling: np.ndarray) -> torchss.Fit:
        shown = data.assign(y=data["y"].where(is_labeled), labeling=labeling)
        return torchss.fit(shown, "y", "t", labeling="labeling", **options)

    plan = fit(turn < PILOT, np.full(len(data), PILOT / len(data))).choose_labels(LABELS - PILOT, seed=seed)
    designs = {
        "chosen": ((turn < PILOT) | plan["chosen"].to_numpy(), plan["labeling"].to_numpy()),
        "random": (turn < LABELS, np.full(len(data), LABELS / len(data))),
    }
    record: Record = {
        "design_known": cohort.design_variance(cohort.best_labeling()),
        "expected": plan.attrs["expected_width"][0],
    }
    for labels, (is_labeled, labeling) in designs.items():
        record[f"design_{labels}"] = cohort.design_variance(labeling)
        if refit:
            result = fit(is_labeled, labeling).estimate(torchss.ATE())
            low, high = result.conf_int()[0]
            record[f"gap_{labels}"] = (result.estimate[0] - cohort.estimate) ** 2
            record[f"variance_{labels}"] = result.std_error[0] ** 2
            record[f"width_{labels}"] = high - low
            record[f"covers_zero_{labels}"] = int(low <= 0 <= high)
    return record


def replicate(
    table: str, learner: str, seed: int, draws: int, refits: int, folder: str | None
) -> list[Record]:
    """One cohort, and several draws of labels from it."""
    random = np.random.default_rng([seed, *table.encode()])
    if folder is None:
        data = real_tables.draw(table, ROWS, random)
    else:
        data = real_data.pension(folder).sample(ROWS, random_state=random).reset_index(drop=True)
    cohort = fit_cohort(data, learner, seed)
    return [draw_labels(cohort, learner, random, refit=draw < refits) for draw in range(draws)]


def compare(records: pd.DataFrame) -> pd.Series:
    """Of one table: the geometric mean of its cohorts' ratios, so that no cohort with a huge outlier decides it.

    Draws from one cohort are dependent, so the Monte Carlo errors are taken between cohorts.
    """
    cohorts = records.groupby("seed").mean(numeric_only=True)
    ratios = {"design": ("design_chosen", "design_random"), "known": ("design_known", "design_random")}
    columns: dict[str, float] = {"draws": len(records), "refits": 0}
    if "gap_chosen" in records:
        ratios |= {"gap": ("gap_chosen", "gap_random"), "se": ("variance_chosen", "variance_random")}
        columns["refits"] = records["gap_chosen"].count()
        columns["expected_over_obtained"] = (records["expected"] / records["width_chosen"]).mean()
        if records["folder"].isna().all():  # the true effect is zero
            columns["coverage"] = records["covers_zero_chosen"].mean()
            columns["coverage_random"] = records["covers_zero_random"].mean()
    for name, (above, below) in ratios.items():
        log_ratio = np.log(cohorts[above] / cohorts[below]) / 2
        columns[f"{name}_ratio"] = np.exp(log_ratio.mean())
        columns[f"{name}_mc"] = columns[f"{name}_ratio"] * log_ratio.sem()
    return pd.Series(columns)


def overall(table: pd.DataFrame) -> pd.Series:
    """The geometric mean of each ratio over the tables, and the mean of the other columns."""
    row = table.mean()
    for column in table.filter(like="_ratio"):
        error = column.replace("_ratio", "_mc")
        row[column] = np.exp(np.log(table[column]).mean())
        row[error] = row[column] * np.linalg.norm(table[error] / table[column]) / len(table)
    return row


def main(
    folder: str | None = None,
    learner: str = "networks",
    cohorts: int = 10,
    draws: int = 10,
    refits: int = 10,
    first_seed: int = 10_000,
    tables: tuple[str, ...] = tuple(real_tables.TABLES),
    n_jobs: int = 2,
    out: str = "runs/chosen_labels.jsonl",
) -> None:
    """Each cohort has `draws` draws. The first `refits` are fitted again, and the rest give only the design's gap.

    The learner is networks or linear. With the folder that holds pension_401k, the 401(k) data is run too.
    """
    folders = dict.fromkeys(tables) | ({"401(k)": folder} if folder else {})
    tasks = [
        {"table": table, "learner": learner, "seed": seed, "draws": draws, "refits": refits, "folder": place}
        for seed in range(first_seed, first_seed + cohorts)
        for table, place in folders.items()
    ]
    records = run(replicate, tasks, out, n_jobs)
    table = pd.DataFrame([compare(part).rename(name) for name, part in records.groupby("table", sort=False)])
    table.loc["geometric mean"] = overall(table)
    show("Chosen labels over random ones", table)


if __name__ == "__main__":
    auto_cli(main)
