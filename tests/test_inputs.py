"""DataFrames and arguments as users bring them."""

import pickle
from functools import partial

import conftest
import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same, codes, simulated, warns
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import torchss
from torchss import InputError, TorchssWarning
from torchss.learners import KernelSmoother, Learner, Linear, Networks

ATE = torchss.ATE()
linear_fit = partial(conftest.linear_fit, n_folds=2)  # the input is the subject here, and two folds are quick


@pytest.fixture(scope="module")
def clean():
    return linear_fit(simulated()).estimate(ATE)


@pytest.mark.parametrize(
    ("control", "treated", "dtype"),
    [
        (False, True, bool),
        (0.0, 1.0, float),
        (0, 1, "Int64"),
        ("No ", "yes", object),
        ("control", "treated", "category"),
        ("placebo", "drug", "string"),
        (1, 2, int),
        ("No statin", "Atorvastatin", object),
    ],
)
def test_treatment_codings(data, clean, control, treated, dtype):
    result = linear_fit(data.assign(t=data.t.map({0: control, 1: treated}).astype(dtype))).estimate(ATE)
    assert_same(result, clean)
    assert_same(result.arms[control], clean.arms[0])
    assert f"the control is {str(control).strip()}" in result.summary()


def test_learners_by_name(data, clean):
    assert_same(
        torchss.fit(data, "y", "t", propensity_model="linear", outcome_model="linear", n_folds=2).estimate(
            ATE
        ),
        clean,
    )
    draw = torchss.datasets.simulate(300, 600, seed=0)
    assert (
        "known ('forest')"
        in linear_fit(draw.data.assign(forest=draw.propensity), propensity_model="forest").summary()
    )


def test_a_review_sheet_in_words_gives_the_clean_result_and_is_saved(data, tmp_path):
    data = data.assign(y=(data.y > 1).astype(float).where(data.y.notna()), id=data.index + 1)
    sheet = data[["id", "y"]].dropna().replace({"y": {0.0: "Alive", 1.0: "Dead"}})[::-1]
    fit = linear_fit(data.drop(columns="y"), labels=sheet, key="id", event="dead")
    fit.save(tmp_path / "fit")
    loaded = torchss.load(tmp_path / "fit")
    assert_same(loaded.estimate(ATE), linear_fit(data, exclude=["id"]).estimate(ATE))
    assert "the event is Dead" in loaded.summary()


def test_rows_of_weight_zero_change_nothing_and_keep_their_place(data):
    data = data.assign(w=(data.index % 20 > 0) * 1.5)
    fits = [linear_fit(table, weights="w") for table in (data, data[data.w > 0])]
    assert_same(*(fit.estimate(ATE) for fit in fits), rtol=0)
    whole, kept = (fit.choose_labels(50) for fit in fits)
    assert len(whole) == 900 and whole.chosen.sum() == 50
    np.testing.assert_array_equal(whole.chosen[data.w > 0], kept.chosen)


def test_a_labelled_arm_answers_to_its_code_after_saving(data, clean, tmp_path):
    labels = {"t": {1: "Warfarin", 2: "Apixaban"}}
    data.assign(t=data.t + 1).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    linear_fit(tmp_path / "a.dta").save(tmp_path / "fit")
    result = torchss.load(tmp_path / "fit").estimate(ATE)
    assert list(result.arms) == ["Warfarin", "Apixaban"]
    assert_same(result.arms[2], clean.arms[1])


def test_control_can_be_chosen(data):
    options = {"data": data.assign(t=data.t.map({0: "A", 1: "B"}), fold=data.index % 2), "folds": "fold"}
    default, flipped = (linear_fit(**options, control=control).estimate(ATE) for control in "AB")
    assert flipped.estimate == pytest.approx(-default.estimate)


@pytest.mark.parametrize(
    "index", [np.arange(900)[::-1] * 3, np.zeros(900), pd.MultiIndex.from_product([range(30), range(30)])]
)
def test_rows_are_taken_by_position(data, clean, index):
    assert_same(linear_fit(data.set_axis(index)).estimate(ATE), clean)


def test_unlabeled_columns_are_matched_by_name(data, clean):
    unlabeled = data[300:][["x3", "t", "x1", "x2"]].assign(extra="a").rename(columns={"x1": " X1"})
    assert_same(linear_fit(data[:300], unlabeled=unlabeled).estimate(ATE), clean)


def test_the_users_table_is_neither_changed_nor_kept(data, clean):
    original = data.copy()
    fit = linear_fit(data)
    pd.testing.assert_frame_equal(data, original)
    data.iloc[:, 2:] = 0.0
    assert_same(fit.estimate(ATE), clean)


@pytest.mark.parametrize(
    "learner", [Linear(2), Linear(penalty="l1"), KernelSmoother(), Networks(0.1)], ids=repr
)
def test_units_do_not_matter(data, learner):
    moved = data.assign(y=data.y * 1e6 + 1e9, x1=data.x1 * 1e-6, x2=data.x2 + 1e6, x3=data.x3 * 1e6)
    fits = [linear_fit(table, outcome_model=learner) for table in (moved, data)]
    for estimand in (ATE, torchss.QTE(0.5)):
        assert_same(*(fit.estimate(estimand) for fit in fits), rtol=1e-3, unit=1e6)


def test_awkward_covariates_work_and_are_reported(data):
    random = np.random.default_rng(0)
    data = data.assign(
        x2=data.x2.mask(data.index % 10 == 0),
        site=np.where(data.index == 899, "only unlabeled", random.choice(["north", "south", None], 900)),
        grade=pd.Categorical(random.integers(3, size=900)),
        visit=pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(900, size=900), "D"),
        constant=1.5,
        empty=np.nan,
        copy=data.x1,
    )
    for learner in (Linear(), Networks(0.3)):
        result = linear_fit(data, outcome_model=learner, propensity_model=learner).estimate(ATE)
        assert abs(result.estimate[0] - 1) < 3 * result.std_error[0] < 0.6
    summary = " ".join(result.summary().split())
    assert "x2 (90)" in summary and "site (3 levels)" in summary and "Covariates (9)" in summary


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize(
    "learner", [Linear(), Linear(penalty="l1"), KernelSmoother("sir"), Networks(0.1)], ids=repr
)
def test_more_covariates_than_rows(learner):
    """So few rows cannot reveal the confounding. That is said, and a known propensity removes the bias."""
    draws = [torchss.datasets.simulate(60, 100, p=80, q=2, seed=seed) for seed in range(4)]
    fit = partial(linear_fit, outcome_model=learner)
    learned = fit(draws[0].data, propensity_model=Linear(penalty="l1")).estimate(ATE)
    assert np.isfinite(learned.conf_int()).all()
    assert "too_many_covariates" in codes(learned)
    tables = [draw.data.assign(known=draw.propensity) for draw in draws]
    results = [fit(table, propensity_model="known").estimate(ATE) for table in tables]
    error = np.mean([result.estimate - 1 for result in results])
    std_error = np.mean([result.std_error for result in results])
    assert abs(error) < 3 * std_error / np.sqrt(len(draws)) < 2.5


@pytest.mark.parametrize("n_unlabeled", [0, 3])
def test_few_unlabeled_rows(n_unlabeled):
    fit = torchss.fit(simulated(300, n_unlabeled), "y", "t")
    assert fit.n_unlabeled == n_unlabeled
    result = fit.estimate(ATE)
    assert abs(result.estimate[0] - 1) < 3 * result.std_error[0] < 0.6


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_no_covariates_gives_the_difference_in_means(data):
    means = data.groupby("t").y.mean()
    for learner in (Linear(), KernelSmoother(), Networks(0.2)):
        fit = linear_fit(data[["y", "t"]], outcome_model=learner, propensity_model=Networks(0.2))
        assert fit.estimate(ATE).estimate[0] == pytest.approx(means[1] - means[0], abs=0.02)


class Bare:
    def fit(self, x, y):
        self.model = LinearRegression().fit(x, y)

    def predict(self, x):
        return self.model.predict(x)


@pytest.mark.parametrize(
    "learner",
    [
        Bare(),
        make_pipeline(StandardScaler(), LinearRegression()),
        make_pipeline(make_column_transformer((StandardScaler(), ["x3", "x1", "x2"])), LinearRegression()),
    ],
)
def test_any_regressor(data, clean, learner):
    assert_same(linear_fit(data, outcome_model=learner).estimate(ATE), clean)


def test_unseeded_estimators_repeat_and_stay_untouched(data):
    models = {
        "propensity_model": RandomForestClassifier(10, min_samples_leaf=40),
        "outcome_model": make_pipeline(RandomForestRegressor(5)),
    }
    assert_same(*(linear_fit(data, **models).estimate(ATE) for _ in range(2)), rtol=0)
    assert models["propensity_model"].random_state is None


def test_a_classifier_models_a_binary_outcome(data):
    data["y"] = (data.y > 0).astype(float).where(data.y.notna())
    theirs = linear_fit(data, outcome_model=LogisticRegression(C=np.inf, tol=1e-10)).estimate(ATE)
    assert_same(theirs, linear_fit(data).estimate(ATE), rtol=1e-5)


def test_pickling(network_fit):
    result = network_fit.estimate(torchss.QTE([0.3, 0.5]))
    assert_same(pickle.loads(pickle.dumps(network_fit)).estimate(torchss.QTE([0.3, 0.5])), result, rtol=0)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_extreme_propensities_are_clipped_and_counted(data):
    known = np.where(data.index < 20, 0.0, 0.5)
    with pytest.warns(TorchssWarning) as caught:
        fit = linear_fit(data.assign(known=known), propensity_model="known")
    messages = {entry.message.code: str(entry.message) for entry in caught}
    assert "20 of 300" in messages["poor_overlap"]
    assert caught[0].filename.endswith("conftest.py")
    assert np.isfinite(fit.estimate(ATE).to_frame()).all(axis=None)


@pytest.mark.parametrize(
    ("ids", "code"),
    [
        (np.random.default_rng(0).permutation(900), "id_column"),
        ([f"P{i}" for i in range(900)], "text_left_out"),
    ],
)
def test_an_id_column_is_pointed_out(data, ids, code):
    with warns(code) as messages:
        linear_fit(data.assign(patient=ids))
    assert "'patient'" in messages[code]


def put(data, column, value, row=4):
    values = data[column].astype(object) if isinstance(value, str) else data[column].astype(float)
    return data.assign(**{column: values.mask(data.index == row, value)})


class NeverTrained(Learner):
    def fit(self, rows):
        raise AssertionError("training began before the input was refused")


REFUSALS = [
    (lambda d: {"outcome": "yy"}, "'yy'.*Did you mean 'y'"),
    (lambda d: {"covariates": ["x1", "x22"]}, "'x22'.*Did you mean 'x2'"),
    (lambda d: {"covariates": ["x1", "y"]}, "outcome 'y' is among the covariates"),
    (lambda d: {"covariates": ["t"]}, "treatment 't' is among the covariates"),
    (lambda d: {"covariates": ["x1", "x1"]}, "Duplicate covariate 'x1'"),
    (lambda d: {"data": d.rename(columns={"x2": "x1"})}, "Duplicate column name 'x1'"),
    (lambda d: {"data": d.assign(y=np.nan)}, "no labeled rows"),
    (lambda d: {"data": d[:0]}, "no rows"),
    (lambda d: {"data": d.assign(y=d.y * 0)}, "constant"),
    (lambda d: {"data": d.assign(t=1)}, "one arm only"),
    (lambda d: {"data": d.assign(t=d.index < 4)}, "Too few labeled rows in arm True"),
    (lambda d: {"data": d.assign(t=d.x1)}, "continuous treatment"),
    (lambda d: {"data": put(d, "t", np.nan)}, "row 5, a labeled row with no treatment"),
    (lambda d: {"data": put(d, "x1", np.inf, 500)}, "'x1'.*inf in data row 501, an infinite"),
    (lambda d: {"data": put(d, "y", "<0.5")}, "'y'.*'<0.5' in data row 5"),
    (lambda d: {"data": put(d, "x2", "12 kg")}, "'x2'.*'12 kg'.*categorical"),
    (
        lambda d: {"data": d.assign(x2=[f"{i % 70} {'kg' if i % 2 else 'lb'}" for i in d.index])},
        "'x2'.*(kg|lb)",
    ),
    (lambda d: {"data": d.assign(x2=[f"1,{i % 70:03}" for i in d.index])}, "'1,000'.*reads two ways"),
    (lambda d: {"unlabeled": d.drop(columns="x2")}, "'x2' is not in the unlabeled data"),
    (lambda d: {"unlabeled": d.assign(t=7)}, "7 in data row 1, which is none of the labeled rows' arms"),
    (
        lambda d: {"data": pd.concat([d] * 3).assign(zip=[f"z{i % 1200}" for i in range(2700)])},
        "1,000 category levels",
    ),
    (lambda d: {"data": d.join(pd.DataFrame(np.zeros((900, 5000))))}, "limit of 5,000 columns"),
    (lambda d: {"data": 42}, "DataFrame.*path"),
    (lambda d: {"data": "absent.csv"}, "no file"),
    (lambda d: {"control": 5}, "control=5"),
    (lambda d: {"n_folds": 1}, "n_folds"),
    (lambda d: {"n_folds": 301}, "Lower n_folds"),
    (lambda d: {"seed": 0.5}, "seed"),
    (lambda d: {"propensity_model": 1.2}, "between 0 and 1"),
    (lambda d: {"propensity_model": "x1"}, "not a probability"),
    (lambda d: {"propensity_model": SVC()}, "predict_proba"),
    (lambda d: {"propensity_model": KernelSmoother()}, "cannot model a propensity"),
    (lambda d: {"outcome_model": LinearRegression}, "Pass an instance"),
    (lambda d: {"outcome_model": torch.nn.Linear(3, 1)}, "learners.Module"),
    (lambda d: {"outcome_model": "forrest"}, "Did you mean 'forest'"),
    (lambda d: {"propensity_model": "laso"}, "Did you mean 'lasso'"),
    (lambda d: {"accelerator": "tpu"}, "accelerator"),
]


@pytest.mark.parametrize(("change", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refused_before_training(data, change, message):
    arguments = {"data": data, "outcome": "y", "treatment": "t", "propensity_model": NeverTrained()}
    with pytest.raises(InputError, match=message):
        torchss.fit(**arguments | change(data))


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_missing_gpu_is_refused(data):
    with pytest.raises(InputError, match="'cuda' is not available"):
        linear_fit(data, accelerator="cuda")


@pytest.mark.parametrize("tau", [0, 1, 50, [], float("nan"), "half"])
def test_bad_quantiles_are_refused(tau):
    with pytest.raises(InputError, match="tau"):
        torchss.QTE(tau)


def test_a_simulation_names_the_bad_argument():
    with pytest.raises(InputError, match="^p must be"):
        torchss.datasets.simulate(p=0)
