"""scikit-learn estimators as their users write them, against the same estimators fitted by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_selector, make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import GammaRegressor, LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import torchss
from torchss.data.covariates import Covariate
from torchss.data.inputs import Inputs, as_frame, encode, with_numbers
from torchss.learners import Learner, Linear, TrainingSet
from torchss.learners.choice import as_learner, knowing_covariates
from torchss.learners.scikit.inspection import weights_arrive

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")

N, RANDOM = 120, np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "region": pd.Categorical(RANDOM.choice(list("ens"), N)),
        "a": RANDOM.normal(size=N),
        "b": RANDOM.normal(size=N),
    }
)
Y = (FRAME.a + FRAME.b + (FRAME.region == "n") + RANDOM.normal(size=N)).to_numpy()
FRAME.loc[::10, "a"] = np.nan
X = np.column_stack([pd.get_dummies(FRAME.region), FRAME.a.fillna(0.25), FRAME.a.isna(), FRAME.b]).astype(
    float
)
COVARIATES = [
    Covariate("region", list("ens"), 0, 0, 0),
    Covariate("a", None, 12, 0.25, 3),
    Covariate("b", None, 0, 0, 5),
]
INPUTS, WEIGHT = Inputs(X, COVARIATES), RANDOM.uniform(0.2, 3, N)
ROWS = TrainingSet(INPUTS, Y[:, None], np.ones(N), np.arange(N) // 6, 0, "outcome")


def predictions(model, **changes):
    rows = replace(ROWS, **changes)
    return knowing_covariates(as_learner(model, "model"), list(FRAME)).fit(rows)(rows.inputs)[:, -1]


def picking(*steps, last=None, **options):
    return make_pipeline(make_column_transformer(*steps, **options), last or LinearRegression())


def least_squares(x, weight=None):
    return LinearRegression().fit(x, Y, weight).predict(x)


def test_frames_give_back_the_users_columns():
    pd.testing.assert_frame_equal(as_frame(INPUTS), FRAME)
    np.testing.assert_array_equal(encode(FRAME, COVARIATES), X)
    two = Inputs(np.array([[0.0, 0], [1, 0], [0, 1]]), [Covariate("s", ["f", "m"], 1, 0, 0)])
    assert as_frame(two).s.cat.codes.tolist() == [0, 1, -1]


BY_NAME = picking((OneHotEncoder(), ["region"]), (SimpleImputer(), ["a"]))
PICKERS = [
    BY_NAME,
    picking((OneHotEncoder(), [0]), ("passthrough", [-1])),
    picking((SimpleImputer(), [False, True, True])),
    picking((OneHotEncoder(), make_column_selector(dtype_include="category"))),
    GridSearchCV(BY_NAME, {"columntransformer__simpleimputer__strategy": ["mean", "median"]}, cv=2),
    StackingRegressor([("p", BY_NAME)], cv=2),
    TransformedTargetRegressor(BY_NAME),
    HistGradientBoostingRegressor(max_iter=3, categorical_features=[True, False, False]),
]


@pytest.mark.parametrize("model", PICKERS)
def test_one_that_picks_sees_the_users_columns_and_keeps_the_librarys(model):
    np.testing.assert_allclose(predictions(model), clone(model).fit(FRAME, Y).predict(FRAME), atol=1e-8)
    assert np.corrcoef(predictions(model, inputs=with_numbers(INPUTS, {"surrogate": Y})), Y)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (picking(("passthrough", ["region=n", "a (missing)"])), [1, 4]),
        (picking(("passthrough", make_column_selector("region="))), [0, 1, 2]),
        (picking((StandardScaler(), ["a"])), [3]),
        (picking((StandardScaler(), ["b"]), remainder="passthrough"), range(6)),
        (picking((OneHotEncoder(), ["region"]), ("passthrough", ["a"])), range(4)),
        (picking(("passthrough", [0, 2])), [0, 1, 2, 5]),
        (picking(("passthrough", [0, 5])), [0, 5]),
    ],
)
def test_one_that_needs_encoded_columns_gets_them(model, columns):
    np.testing.assert_allclose(predictions(model), least_squares(X[:, list(columns)]), atol=1e-8)


def test_a_plain_member_beside_one_that_picks():
    both = VotingRegressor([("p", BY_NAME), ("plain", Ridge())])
    expected = (predictions(BY_NAME) + Ridge(5).fit(X, Y).predict(X)) / 2
    np.testing.assert_allclose(predictions(GridSearchCV(both, {"plain__alpha": [5]}, cv=2)), expected)


def test_lightgbm_gets_its_categories():
    model = pytest.importorskip("lightgbm").LGBMRegressor(n_estimators=3, verbose=-1, n_jobs=1)
    expected = clone(model).fit(FRAME, Y, categorical_feature=["region"]).predict(FRAME)
    np.testing.assert_allclose(predictions(model.set_params(categorical_feature=["region"])), expected)


def test_a_vectorizer_gets_the_text():
    text = np.where(Y > 0, "fine day", "poor day").astype(object)
    model = picking((CountVectorizer(), "note"), sparse_threshold=0)
    assert as_learner(model, "model").raw_columns == ["note"]
    found = predictions(model, inputs=replace(INPUTS, raw={"note": text}))
    np.testing.assert_allclose(found, least_squares((Y > 0)[:, None]))


SCALED = make_pipeline(StandardScaler(), make_pipeline(LinearRegression()))
GROUPED = GridSearchCV(SCALED, {"standardscaler__with_std": [True]}, cv=GroupKFold(2))


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        SCALED,
        GROUPED,
        clone(GROUPED).set_params(cv=2),
        VotingRegressor([("a", SCALED), ("b", clone(GROUPED).set_params(scoring="r2"))]),
        VotingRegressor([("a", TransformedTargetRegressor(SCALED))]),
    ],
)
def test_weights_and_groups_arrive(model, routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        np.testing.assert_allclose(predictions(model, weight=WEIGHT), least_squares(X, WEIGHT), atol=1e-8)
        assert sklearn.get_config()["enable_metadata_routing"] is routing


@pytest.mark.parametrize("wrap", [OneVsRestClassifier, lambda model: CalibratedClassifierCV(model, cv=2)])
def test_weights_arrive_in_a_wrapped_classifier(wrap):
    classes = (Y > 0) * 1
    model = wrap(make_pipeline(LogisticRegression()))
    found = predictions(model, target=np.eye(2)[classes], weight=WEIGHT, role="propensity")
    bare = LogisticRegression() if wrap is OneVsRestClassifier else wrap(LogisticRegression())
    np.testing.assert_allclose(found, bare.fit(X, classes, sample_weight=WEIGHT).predict_proba(X)[:, 1])


def test_weights_that_cannot_arrive_are_noticed():
    assert not weights_arrive(StackingRegressor([("a", make_pipeline(KNeighborsRegressor()))]))
    assert not weights_arrive(GridSearchCV(SCALED, {"pipeline": [KNeighborsRegressor()]}))


def test_the_seed_reaches_a_splitter():
    found = predictions(StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True)), seed=7)
    by_hand = StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True, random_state=7))
    np.testing.assert_allclose(found, by_hand.fit(X, Y).predict(X))


@pytest.mark.parametrize(
    "model",
    [
        PoissonRegressor(alpha=0),
        GammaRegressor(alpha=0),
        TransformedTargetRegressor(func=np.log, inverse_func=np.exp),
    ],
)
def test_a_positive_loss_learns_a_negative_psi(model):
    psi = X[:, 1] - 0.7
    np.testing.assert_allclose(predictions(model, target=psi[:, None], role="psi"), psi, atol=0.01)


@dataclass
class Average(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


class OneColumn:
    def fit(self, x, y):
        self.model = LogisticRegression().fit(x, y)

    def predict_proba(self, x):
        return self.model.predict_proba(x)[:, 1]


def fit(propensity, outcome):
    data = torchss.datasets.simulate(150, 150, p=2, seed=0).data
    return torchss.fit(data, "y", "t", propensity_model=propensity, outcome_model=outcome, n_folds=2)


def test_a_dataclass_and_one_column_of_probabilities():
    found, expected = fit(OneColumn(), Average()), fit(LogisticRegression(), Ridge(1e12))
    np.testing.assert_allclose(*(one.estimate(torchss.ATE()).estimate for one in (found, expected)))


def test_a_forest_saves_without_pickle_and_grows_again(tmp_path):
    fitted = fit(RandomForestRegressor(3, min_samples_leaf=30), RandomForestRegressor(3, max_depth=2))
    fitted.save(tmp_path / "fit")
    both = (fitted, torchss.load(tmp_path / "fit"))
    np.testing.assert_allclose(*(one.estimate(torchss.QTE()).estimate for one in both))


@dataclass
class Failing(Learner):
    role: str
    early: bool

    def fit(self, rows):
        if rows.role != self.role:
            return Linear().fit(rows)
        return 1 / 0 if self.early else lambda inputs: 1 / 0


@pytest.mark.parametrize("early", [True, False])
@pytest.mark.parametrize("role", ["propensity", "outcome", "psi"])
def test_a_failure_names_the_learner_and_its_role(role, early):
    with pytest.raises(torchss.InputError, match=f"Failing.* as the {role} model") as caught:
        fit(Failing(role, early), Failing(role, early)).estimate(torchss.QTE())
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
