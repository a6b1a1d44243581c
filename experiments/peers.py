"""DoubleML's estimators, on tables with columns y, t and the covariates."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import doubleml
import numpy as np
import pandas as pd
import torch
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

PEERS = [f"{model}/{learner}" for model in ("IRM", "SSM") for learner in ("lasso", "forest", "lightgbm")]


def learners(name: str) -> tuple[Any, Any]:
    """A regressor and a classifier."""
    boosting: dict[str, Any] = {"n_estimators": 300, "learning_rate": 0.05, "num_leaves": 10, "verbose": -1}
    boosting["n_jobs"] = torch.get_num_threads()
    forest = {"n_estimators": 100, "min_samples_leaf": 5}
    network = {"hidden_layer_sizes": (64, 64), "early_stopping": True}
    sparse = {"Cs": np.geomspace(0.003, 0.3, 5), "cv": 3, "penalty": "l1", "solver": "liblinear", "tol": 1e-3}
    return {
        "lasso": (
            make_pipeline(StandardScaler(), LassoCV(alphas=30, eps=0.01)),
            make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", **sparse)),
        ),
        "forest": (RandomForestRegressor(max_features=0.33, **forest), RandomForestClassifier(**forest)),
        "lightgbm": (LGBMRegressor(**boosting), LGBMClassifier(**boosting)),
        "mlp": (MLPRegressor(**network), MLPClassifier(**network)),
    }[name]


@contextmanager
def _seeded_and_quiet(seed: int) -> Iterator[None]:
    np.random.seed(seed)  # noqa: NPY002  DoubleML draws its folds from the global state
    with warnings.catch_warnings(action="ignore"):
        yield


def peer_ate(peer: str, data: pd.DataFrame, seed: int, n_folds: int = 5) -> tuple[float, float]:
    """The estimate and its standard error. IRM uses the labeled rows alone, and SSM all rows."""
    model, (regressor, classifier) = peer.split("/")[0], learners(peer.split("/")[1])
    data = pd.get_dummies(data, dtype=float)
    with _seeded_and_quiet(seed):
        if model == "IRM":
            table = doubleml.DoubleMLData(data.dropna(), "y", "t")
            fitted = doubleml.DoubleMLIRM(table, regressor, classifier, n_folds=n_folds).fit()
        else:
            data = data.assign(s=data["y"].notna().astype(int), y=data["y"].fillna(0))
            table = doubleml.DoubleMLSSMData(data, "y", "t", s_col="s")
            fitted = doubleml.DoubleMLSSM(table, regressor, classifier, classifier, n_folds=n_folds).fit()
    return float(fitted.coef[0]), float(fitted.se[0])


def peer_record(peer: str, data: pd.DataFrame, truth: float, seed: int, n_folds: int = 5) -> dict[str, float]:
    estimate, error = peer_ate(peer, data, seed, n_folds)
    return {
        "error": estimate - truth,
        "std_error": error,
        "covered": int(abs(estimate - truth) < 1.96 * error),
    }


def peer_qte(data: pd.DataFrame, quantiles: list[float], seed: int) -> np.ndarray:
    classifier = learners("lightgbm")[1]
    with _seeded_and_quiet(seed):
        table = doubleml.DoubleMLData(data, "y", "t")
        return doubleml.DoubleMLQTE(table, classifier, classifier, quantiles=quantiles, n_folds=5).fit().coef
