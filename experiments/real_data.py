"""Readers for the real data sets, which the docs say where to get."""

from pathlib import Path

import numpy as np
import pandas as pd

PENSION_COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
NHEFS_COVARIATES = "sex race age education smokeintensity smokeyrs exercise active wt71".split()  # noqa: SIM905


def _study(path: Path, outcome: str, treatment: str, covariates: list[str]) -> pd.DataFrame:
    return pd.read_csv(path)[[outcome, treatment, *covariates]].rename(columns={outcome: "y", treatment: "t"})


def pension(folder: str) -> pd.DataFrame:
    return _study(Path(folder, "pension_401k/sipp1991.csv"), "net_tfa", "e401", PENSION_COVARIATES)


def nhefs(folder: str) -> pd.DataFrame:
    return _study(Path(folder, "nhefs/NHEFS.csv"), "wt82_71", "qsmk", NHEFS_COVARIATES)


def acic(folder: str, setting: int) -> tuple[pd.DataFrame, float]:
    """The data of one setting, and its true ATE."""
    data, effects = acic_effects(folder, setting)
    return data, effects.mean()


def acic_effects(folder: str, setting: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The data of one setting, and each row's true effect."""
    x = pd.read_csv(Path(folder, "acic2016", "x.csv"))
    drawn = pd.read_csv(Path(folder, "acic2016", f"zymu_{setting}.csv"))
    data = x.assign(y=drawn["y1"].where(drawn["z"] == 1, drawn["y0"]), t=drawn["z"])
    return data, (drawn["mu1"] - drawn["mu0"]).to_numpy()


def ihdp(folder: str, draw: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The data of one draw, and each row's true effect."""
    x = pd.read_csv(Path(folder, "ihdp", "x.csv"))
    outcomes = pd.read_csv(Path(folder, "ihdp", "outcomes.csv"))
    drawn = outcomes[outcomes["draw"] == draw]
    return x.assign(y=drawn["y"].to_numpy()), (drawn["mu1"] - drawn["mu0"]).to_numpy()


def keep_labels(data: pd.DataFrame, count: int, *seed: int) -> pd.DataFrame:
    """Hide all outcomes but those of `count` random rows that have one."""
    kept = np.random.default_rng(seed).choice(np.flatnonzero(data["y"].notna()), count, replace=False)
    return data.assign(y=data["y"].where(np.isin(np.arange(len(data)), kept)))
