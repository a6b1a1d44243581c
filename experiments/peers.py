"""DoubleML's estimators and stochtree's Bayesian causal forest, on tables with columns y, t and the covariates."""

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
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

PEERS = [f"{model}/{learner}" for model in ("IRM", "SSM") for learner in ("lasso", "forest", "lightgbm")]


def learners(name: str) -> tuple[Any, Any]:
    """A regressor and a classifier."""
    if name == "catboost":
        from catboost import CatBoostClassifier, CatBoostRegressor

        quiet = {"verbose": False, "allow_writing_files": False, "thread_count": torch.get_num_threads()}
        options = {"iterations": 200, "learning_rate": 0.08, "depth": 4} | quiet
        return CatBoostRegressor(**options), CatBoostClassifier(**options)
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


def _tuned(data: pd.DataFrame) -> tuple[Any, Any]:
    """LightGBM, with its size and number of trees chosen by cross-validation on the labeled rows."""
    rows = data.dropna()
    grid = {"num_leaves": [3, 10], "n_estimators": [30, 100, 300]}
    problems = [("y", "neg_mean_squared_error", ["y"]), ("t", "neg_log_loss", ["y", "t"])]
    tuned = []
    for model, (target, scoring, unseen) in zip(learners("lightgbm"), problems, strict=True):
        search = GridSearchCV(model, grid, scoring=scoring, cv=3)
        search.fit(rows.drop(columns=unseen), rows[target])
        tuned.append(search.best_estimator_)
    regressor, classifier = tuned
    return regressor, classifier


def _bcf(rows: pd.DataFrame, seed: int) -> tuple[float, float]:
    """The posterior mean and standard deviation of the rows' mean effect, with stochtree's defaults."""
    from stochtree import BCFModel

    x = rows.drop(columns=["y", "t"]).to_numpy(dtype=float)
    t = rows["t"].to_numpy(dtype=float)
    y = rows["y"].to_numpy(dtype=float)
    model = BCFModel()
    model.sample(x, t, y, general_params={"random_seed": seed, "num_threads": 1})
    draws = model.tau_hat_train.mean(axis=0)
    return float(draws.mean()), float(draws.std())


@contextmanager
def _seeded_and_quiet(seed: int) -> Iterator[None]:
    np.random.seed(seed)  # noqa: NPY002  DoubleML draws its folds from the global state
    with warnings.catch_warnings(action="ignore"):
        yield


def peer_ate(peer: str, data: pd.DataFrame, seed: int, n_folds: int = 5) -> tuple[float, float]:
    """The estimate and its standard error. IRM and stochtree/bcf use the labeled rows alone, and SSM all rows."""
    model, name = peer.split("/")
    data = pd.get_dummies(data, dtype=float)
    data = data.fillna(data.drop(columns="y").median())  # the peers refuse missing covariates
    with _seeded_and_quiet(seed):
        if model == "stochtree":
            return _bcf(data.dropna(), seed)
        regressor, classifier = _tuned(data) if name == "tuned" else learners(name)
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
