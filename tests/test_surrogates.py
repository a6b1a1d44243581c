"""The surrogates' term against NumPy, and in every design."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, linear_fit, simulated, warns
from scipy.special import expit
from sklearn.neighbors import KNeighborsRegressor
from test_reference import logistic

import torchss
from torchss import InputError
from torchss.learners import Forest, KernelSmoother, Linear, Networks

ATE, ATT = torchss.ATE(), torchss.ATT()


def study(n=400, size=2400, seed=0):
    """The surrogate is the outcome with noise, and an error that differs by arm. Every effect is 1."""
    data = simulated(size, 0, seed, p=2)
    data["s"] = data.y + 0.4 * np.random.default_rng(seed).standard_normal(size) - 2 * data.t
    return data.assign(y=data.y.where(data.index < n))


def transcription(data, arm, among_treated):
    labeled, t, fold, y = (
        data.y.notna().to_numpy(),
        data.t.to_numpy(),
        data.fold.to_numpy(),
        data.y.to_numpy(),
    )
    x = np.c_[np.ones(len(data)), data.x1, data.x2]
    pi, phis = np.zeros(len(data)), [np.zeros(len(data)), np.zeros(len(data))]
    for k in range(3):
        pi[fold == k] = expit(x[fold == k] @ logistic(x[fold != k], t[fold != k]))
        train = labeled & (t == arm) & (fold != k)
        for phi, design in zip(phis, (x, np.c_[x, data.s]), strict=True):
            phi += design @ np.linalg.lstsq(design[train], y[train])[0] * np.where(labeled, fold == k, 1 / 3)
    member, tilt = (t, pi) if among_treated else (np.ones(len(t)), 1)
    weight = (t == arm) * tilt / (pi if arm else 1 - pi)
    g = member * phis[0] + weight * (phis[1] - phis[0]) + weight * np.nan_to_num(y - phis[1]) / labeled.mean()
    theta = g.sum() / member.sum()
    return theta, (g - member * theta) / member.mean()


@pytest.mark.parametrize("size", [1200, 5000])
@pytest.mark.parametrize("estimand", [ATE, ATT], ids=repr)
def test_matches_numpy(estimand, size):
    data = study(size=size).assign(fold=lambda rows: rows.index % 3)
    result = linear_fit(data, surrogates=["s"], folds="fold").estimate(estimand)
    (control, before), (treated, after) = (transcription(data, arm, estimand is ATT) for arm in (0, 1))
    assert result.estimate[0] == pytest.approx(treated - control, abs=1e-8)
    assert result.std_error[0] == pytest.approx((after - before).std() / size**0.5, abs=1e-8)


@pytest.mark.parametrize("learner", [Linear(), Networks(0.4), KernelSmoother(), Forest(10)], ids=repr)
def test_every_kind_of_learner_gains_and_never_sees_a_rows_own_outcome(learner):
    data = study()
    fit = linear_fit(data, surrogates="s", outcome_model=learner, n_folds=2)
    for result in fit.estimate([ATE, torchss.QTE(0.5)]):
        assert abs(result.estimate[0] - 1) < 3 * result.std_error[0]
        assert result.std_error[0] < 0.85 * result.labeled_only.std_error[0]
    with warns("dominant_row", only=False):
        changed = linear_fit(
            data.assign(y=data.y.mask(data.index == 7, 500.0)),
            surrogates="s",
            outcome_model=learner,
            n_folds=2,
        )
    before, after = fit.predictions(), changed.predictions()
    np.testing.assert_allclose(after.loc[7], before.loc[7], rtol=0, atol=1e-12)
    assert not np.allclose(after.with_surrogates, before.with_surrogates)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("clustered", [False, True])
def test_an_unlabeled_rows_treatment_never_trains_its_weight(clustered):
    class Memory(torchss.learners.Learner):
        def fit(self, rows):
            def predict(inputs):
                assert not np.isin(inputs.x[:, 0], rows.inputs.x[:, 0]).any()
                asked.append(len(inputs))
                return np.full((len(inputs), 2), 0.5)

            return predict

    data, asked = study(200, 3000), []
    options = {"cluster": "ward"} if clustered else {}
    data = data.assign(ward=data.index // 5) if clustered else data
    linear_fit(data, surrogates="s", propensity_model=Memory(), **options).estimate(ATE)
    assert sum(asked) >= 3000


def test_the_gain_is_stated_in_labels(tmp_path):
    fit = linear_fit(study(400, 8000), surrogates="s")
    result = fit.estimate(ATE)
    stated = " ".join(result.summary().split()).split("as precise as ")[1].split()[0]
    actual = linear_fit(study(int(stated.replace(",", "")), 8000).drop(columns="s")).estimate(ATE)
    assert actual.std_error == pytest.approx(result.std_error, rel=0.15)
    larger = linear_fit(study(1600, 8000), surrogates="s").estimate(ATE)
    assert result.expected_width(1600, 6400) == pytest.approx(np.ptp(larger.conf_int()), rel=0.1)
    fit.report(tmp_path / "report.html")
    assert f"as precise as {stated} labels without them" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


def test_categories_missing_values_arms_clusters_and_weights():
    data = study(900, 4500)
    data = data.assign(
        code=pd.cut(data.s, 8).astype(str),
        s=data.s.mask(data.index % 7 == 0),
        t=np.where(data.index % 3 == 0, 2 * data.t, data.t),
        ward=data.index % 150,
        w=1 + data.index % 2,
    )
    result = linear_fit(data, surrogates=["s", "code"], cluster="ward", weights="w").estimate(ATE)
    assert (np.abs(result.estimate - 1) < 3 * result.std_error).all()
    assert (result.std_error < 0.8 * result.labeled_only.std_error).all()
    assert "s (643)" in result.summary() and "code (8 levels)" in result.summary()


@pytest.mark.parametrize("labeling", ["probability", "estimate"])
def test_labeling_may_depend_on_a_surrogate(labeling):
    data = study(8000, 8000).assign(probability=lambda rows: expit(-2 + 0.5 * rows.s))
    data["y"] = data.y.where(np.random.default_rng(1).random(8000) < data.probability)
    fit = linear_fit(data, "y", "t", ["x1", "x2"], surrogates="s", labeling=labeling)
    arm = fit.estimate(ATE).arms[1]
    assert abs(arm.estimate[0]) < 3 * arm.std_error[0] < 0.15
    assert (
        abs(np.mean(fit.predictions()["outcome[1]"] - (data.x1 + data.x2).loc[fit.predictions().index]))
        < 0.15
    )
    with warns("labeling_not_random", only=False) as messages:
        linear_fit(data.drop(columns="probability"), surrogates="s")
    assert "'s'" in messages["labeling_not_random"]


def test_a_few_blank_treatments_cost_little():
    data = study()
    whole, blanks = (
        linear_fit(rows, surrogates="s").estimate([ATE, ATT])
        for rows in (data, data.assign(t=data.t.mask(data.index > 2300)))
    )
    for full, holed in zip(whole, blanks, strict=True):
        assert abs(holed.estimate - full.estimate) < 0.6 * full.std_error
        assert holed.std_error == pytest.approx(full.std_error, rel=0.08)


def test_without_a_treatment_a_surrogate_is_a_prediction():
    data = study().drop(columns="t")
    result = linear_fit(data, treatment=None, surrogates="s").estimate(torchss.Mean())
    assert_same(result, linear_fit(data, treatment=None).estimate(torchss.Mean()))


def test_streamed_and_saved(tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 1000)
    data = study()
    data[1000:].drop(columns="y").to_parquet(tmp_path / "rest.parquet")
    streamed = linear_fit(data[:1000], unlabeled=tmp_path / "rest.parquet", surrogates="s")
    streamed.save(tmp_path / "fit")
    for estimand in (ATE, torchss.QTE(0.5)):
        expected = linear_fit(data, surrogates="s").estimate(estimand)
        assert_same(streamed.estimate(estimand), expected)
        assert_same(torchss.load(tmp_path / "fit").estimate(estimand), expected)


def test_with_every_row_labeled_nothing_changes():
    data = study(400, 400)
    assert_same(
        linear_fit(data, surrogates="s").estimate(ATE), linear_fit(data.drop(columns="s")).estimate(ATE), 0
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"covariates": ["x1", "s"]}, "both a surrogate and a covariate"),
        (lambda d: {"surrogates": ["y"]}, "outcome 'y' is among the surrogates"),
        (lambda d: {"surrogates": ["ss"]}, "Did you mean 's'"),
        (
            lambda d: {"data": d.assign(s=d.s.where(d.y.notna()))},
            "100% of the labeled rows and 0% of the others",
        ),
        (
            lambda d: {"data": d[:400], "unlabeled": d[400:].drop(columns="s")},
            "surrogate column 's' is not in",
        ),
        (lambda d: {"data": d.assign(p=0.5 + 0 * d.y), "propensity_model": "p"}, "known propensity too"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        linear_fit(**{"data": study(), "surrogates": ["s"]} | change(study()))


def test_warnings_about_columns_that_look_like_the_outcome():
    data = study()
    with warns("surrogate_is_outcome", only=False):
        linear_fit(data.assign(s=data.y.fillna(data.s + 2 * data.t)), surrogates="s")
    with warns("outcome_leak", only=False):
        linear_fit(data.assign(s=(0.5 * data.y + 0.5 * (data.s + 2 * data.t)).fillna(data.s + 2 * data.t)))


@pytest.mark.parametrize("size", [1500, 6000])  # the propensity has the labeled rows' folds, then two halves
def test_chosen_probabilities_treat_pilot_and_unlabeled_rows_alike(size):
    plan = linear_fit(study(300, size), surrogates="s").choose_labels(400)
    assert plan.labeling[:300].mean() == pytest.approx(plan.labeling[300:].mean(), rel=0.06)


def with_blanks(data):
    """A third or so of the unlabeled rows lose their treatment, by a covariate and by the surrogate."""
    chance = expit(data.x1 + 0.3 * data.s - 0.7)
    is_blank = (np.random.default_rng(1).random(len(data)) < chance) & data.y.isna()
    return data.assign(t=data.t.mask(is_blank))


def weighted_logistic(design, target, weight):
    beta = np.zeros(design.shape[1])
    for _ in range(30):
        p = expit(design @ beta)
        beta += np.linalg.solve(
            (design.T * weight * p * (1 - p)) @ design, design.T @ (weight * (target - p))
        )
    return beta


def mean_with_blanks(data, arm, among_treated):
    """One arm's mean and each row's part in its error, for the known labeling probabilities `rho`."""
    y, t, fold, rho = (data[name].to_numpy() for name in ("y", "t", "fold", "rho"))
    labeled = ~np.isnan(y)
    seen = ~np.isnan(t)
    t = np.nan_to_num(t)
    x = np.c_[np.ones(len(data)), data.x1, data.x2]
    xs = np.c_[x, data.s]

    def held_out(design, target, weight):
        betas = np.array([weighted_logistic(design, target, weight * (fold != k)) for k in range(3)])
        return expit((design * betas[fold]).sum(axis=1))

    def regression(design, weight):
        prediction = np.zeros(len(data))
        for k in range(3):
            train = labeled & (t == arm) & (fold != k)
            root = np.sqrt(weight[train])
            beta = np.linalg.lstsq(design[train] * root[:, None], y[train] * root)[0]
            prediction += design @ beta * np.where(labeled, fold == k, 1 / 3)
        return prediction

    delta = held_out(xs, seen, ~labeled).clip(min=0.05 * seen[~labeled].mean())
    stands_for = np.where(labeled, 1, seen / delta)
    odds = (1 - rho) / rho
    q = held_out(xs, t, np.where(labeled, odds / odds[labeled].mean(), seen))
    pi = held_out(x, t, np.where(labeled, 1, stands_for / stands_for[~labeled].mean()))
    phi = regression(x, 1 / rho)
    phi_s = regression(xs, np.ones(len(data)))

    treated = q + stands_for * (t - q)
    member = treated if among_treated else np.ones(len(data))
    alpha = (treated if arm else 1 - treated) * (pi if among_treated else 1) / (pi if arm else 1 - pi)
    g = member * phi + alpha * (phi_s - phi + np.nan_to_num(y - phi_s) / rho)
    mean = g.sum() / member.sum()
    return mean, (g - mean * member) / member.sum()


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_the_score_with_blank_treatments_and_labeling_by_arm(tmp_path):
    data = study(n=2400)
    data["rho"] = 0.15 + 0.15 * data.t
    data["y"] = data.y.where(np.random.default_rng(2).random(len(data)) < data.rho)
    data = with_blanks(data).assign(fold=data.index % 3)
    fit = linear_fit(data, surrogates="s", folds="fold", labeling="rho", clip=0)
    for among_treated, result in enumerate(fit.estimate([ATE, ATT])):
        treated, treated_errors = mean_with_blanks(data, 1, among_treated)
        control, control_errors = mean_with_blanks(data, 0, among_treated)
        assert result.estimate[0] == pytest.approx(treated - control, abs=1e-4)
        assert result.std_error[0] == pytest.approx(np.linalg.norm(treated_errors - control_errors), rel=0.01)
    fit.save(tmp_path / "fit")
    assert_same(torchss.load(tmp_path / "fit").estimate(ATT), fit.estimate(ATT))


def test_a_region_whose_treatments_are_never_seen_is_warned_of():
    data = study()
    data["t"] = data.t.mask((data.x1 > 0.5) & data.y.isna())
    with warns("treatment_rarely_seen"):
        linear_fit(data, surrogates="s")


def stratified_on_a_hidden_code(size=10_000):
    """The risk is 0.05 everywhere, and about 0.33 among the labeled rows."""
    random = np.random.default_rng(0)
    y = random.random(size) < 0.05
    chance = np.where(random.random(size) < np.where(y, 0.8, 0.03), 0.45, 0.03)
    data = pd.DataFrame(random.normal(size=(size, 2)), columns=["x1", "x2"])
    return data.assign(t=data.index % 2, chance=chance, y=np.where(random.random(size) < chance, y, np.nan))


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("learner", [Linear(), Networks(), KernelSmoother(), Forest(30)], ids=repr)
def test_predictions_heed_known_chances_whose_stratifier_is_not_a_column(learner):
    data = stratified_on_a_hidden_code()
    fit = torchss.fit(
        data, "y", "t", labeling="chance", propensity_model=0.5, outcome_model=learner, n_folds=2
    )
    predicted = fit.predict(data[["x1", "x2"]][:500])[["outcome[0]", "outcome[1]"]]
    assert predicted.to_numpy().mean() == pytest.approx(0.05, abs=0.03)


def test_a_learner_that_cannot_heed_known_chances_is_warned_of():
    data = stratified_on_a_hidden_code()
    with warns("labeling_unused", only=False):
        torchss.fit(
            data, "y", "t", labeling="chance", propensity_model=0.5, outcome_model=KNeighborsRegressor(30)
        )
