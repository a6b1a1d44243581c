"""Boosted trees with settings that refer to columns. CatBoost is large, so an imitation has its habits."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchss
from torchss.learners.scikit.inspection import seeded_copy

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")

RANDOM = np.random.default_rng(0)
A, B, S = RANDOM.normal(size=(3, 300))
DATA = pd.DataFrame({"region": RANDOM.choice(list("ens"), 300), "a": A, "b": B, "s": S, "y": A + B + S})
DATA.loc[::10, "a"] = np.nan
DATA.loc[240:, "y"] = np.nan


def lightgbm(**settings):
    return LGBMRegressor(n_estimators=8, learning_rate=0.5, n_jobs=1, **settings)


def fit(model):
    return torchss.fit(DATA, "y", surrogates=["s"], outcome_model=model, n_folds=2)


def predicted(fitted, a, b):
    return fitted.predict(DATA[:20].assign(a=a, b=b))["outcome"]


@pytest.mark.parametrize(
    "model",
    [
        lightgbm(monotone_constraints=[0, 0, -1]),
        lightgbm(monotone_constraints="0,0,-1", categorical_feature=["region"]),
        make_pipeline(StandardScaler(), lightgbm(monotone_constraints=[0, 0, -1])),
        GridSearchCV(lightgbm(), {"monotone_constraints": [[0, 0, -1]]}, cv=2),
        HistGradientBoostingRegressor(max_iter=8, learning_rate=0.5, monotonic_cst={"b": -1}),
    ],
)
def test_a_monotone_constraint_binds_its_own_covariate_and_no_other(model, capfd):
    fitted = fit(model)  # the outcome rises with both a and b
    assert (predicted(fitted, 0, 1) <= predicted(fitted, 0, -1)).all()
    assert (predicted(fitted, 1, 0) > predicted(fitted, -1, 0) + 0.5).all()
    assert capfd.readouterr().out == ""


def test_an_interaction_constraint_keeps_covariates_apart():
    fitted = fit(lightgbm(interaction_constraints=[[0, 1], [2]]))
    slopes = [predicted(fitted, a, 1) - predicted(fitted, a, -1) for a in (-1, 1)]
    np.testing.assert_allclose(*slopes)
    assert slopes[0].min() > 0.5


@pytest.mark.parametrize(
    ("constraints", "cause"), [([1, 0, 0], "no order"), ([0] * 12, "12 values"), ({"c": 1}, "no covariate")]
)
def test_a_constraint_without_a_meaning_is_refused(constraints, cause):
    with pytest.raises(torchss.InputError, match=cause):
        fit(lightgbm(monotone_constraints=constraints))


class CatBoost(RegressorMixin, BaseEstimator):
    __module__ = "catboost.core"

    def __init__(self, **given):
        self.given = given

    def get_params(self, deep=True):
        return deepcopy(self.given)

    def set_params(self, **given):
        self.given |= given

    def fit(self, x, y): ...


def test_catboost_with_lists_is_cloned_twice_over_and_kept_quiet():
    model = CatBoost(class_weights=[1, 2])
    copy = clone(seeded_copy(make_pipeline(model), 0))[-1]
    assert copy.given == {"class_weights": [1, 2], "logging_level": "Silent", "allow_writing_files": False}
    assert vars(model) == {"given": {"class_weights": [1, 2]}}
