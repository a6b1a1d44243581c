"""Predictions for new rows, against truths that a linear model recovers and against the fit's own models."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from conftest import linear_fit, simulated, warns
from scipy.stats import norm
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import torchss
from torchss import InputError, TorchssWarning
from torchss.api.fitted import contents_of
from torchss.cli import main
from torchss.data.inputs import as_frame
from torchss.inference.blocks import Split
from torchss.learners import Deep, Distribution, Learner

SAVED = Path(__file__).parent / "saved"
SITES = {"north": 0.0, "south": 3.0, "west": -6.0}
COVARIATES = ["age", "site", "grade", "smokes", "seen"]
same = pd.testing.assert_frame_equal
quiet = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def cohort(n=600):
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "age": random.uniform(40, 80, n),
            "site": random.choice(list(SITES), n, p=[0.5, 0.3, 0.2]),
            "grade": random.integers(2, size=n),
            "smokes": random.random(n) < 0.4,
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(365, size=n), "D"),
            "t": random.integers(2, size=n),
        }
    )
    y = data.age + data.smokes + data.t * effect(data) + random.normal(0, 0.01, n)
    return data.assign(y=y.where(data.index < n / 2))


def effect(rows):
    return rows.age / 10 + rows.site.map(SITES) + 2 * rows.grade


@pytest.fixture(scope="module")
def fit():
    return linear_fit(cohort(), categorical=["grade"], n_repeats=2)


@pytest.fixture
def new():
    return cohort(12)[COVARIATES].set_axis(list("aabcdefghijk"))


def test_effects_are_the_true_ones_under_the_callers_index(fit, new):
    predicted = fit.predict(new)
    assert list(predicted) == ["propensity[0]", "propensity[1]", "outcome[0]", "outcome[1]", "effect[1]"]
    assert predicted.index.equals(new.index)
    np.testing.assert_allclose(predicted["effect[1]"], effect(new), atol=0.05)
    np.testing.assert_allclose(predicted["outcome[0]"], new.age + new.smokes, atol=0.05)
    same(fit.predict(new[::-1]), predicted[::-1])
    same(fit.predict(new[:0]), predicted[:0])


@quiet
def test_all_folds_and_repeats_are_averaged(data):
    models = {"propensity_model": LogisticRegression(), "outcome_model": LinearRegression()}
    fit, new = torchss.fit(data, "y", "t", n_repeats=2, **models), data.drop(columns=["y", "t"])[:9]
    roles, predicted, x = [fit.models(0), fit.models(1)], fit.predict(new), new.to_numpy()
    means = [each.model.predict(x) for split in roles for each in split["outcome[1]"]]
    probabilities = [each.model.predict_proba(x)[:, 1] for split in roles for each in split["propensity"]]
    np.testing.assert_allclose(predicted["outcome[1]"], np.mean(means, axis=0))
    np.testing.assert_allclose(predicted["propensity[1]"], np.mean(probabilities, axis=0))


@pytest.mark.parametrize(
    "change",
    [
        lambda new: new[new.columns[::-1]].rename(columns=str.upper).assign(y="?", t=7),
        lambda new: new.assign(site=" " + new.site.str.upper()),
        lambda new: new.astype(str),
        lambda new: new.astype("category"),
        lambda new: new.astype(object),
        lambda new: new.astype({"grade": float, "smokes": "Int8"}),
        lambda new: new.assign(grade=new.grade == 1, smokes=np.where(new.smokes, "yes", "no")),
        lambda new: new.assign(grade="0" + new.grade.astype(str), seen=new.seen.dt.date),
        lambda new: new.to_dict("list"),
        pl.from_pandas,
    ],
)
def test_types_and_spellings_change_nothing(fit, new, change):
    np.testing.assert_allclose(fit.predict(change(new)), fit.predict(new))


@quiet
@pytest.mark.parametrize("by_name", [False, True])
def test_unknown_levels_are_averaged_by_their_shares(fit, new, by_name):
    if by_name:  # such a learner is given categories, which cannot be fractions
        columns = make_column_transformer((OneHotEncoder(), ["site", "grade"]), remainder="passthrough")
        model = make_pipeline(columns, LinearRegression())
        fit = linear_fit(cohort(), categorical=["grade"], outcome_model=model)
    odd = new.assign(site=["east", "east", None, *new.site[3:]], grade=[5, *new.grade[1:]])
    with pytest.warns(TorchssWarning) as caught:
        predicted = fit.predict(odd)
    said = "\n".join(str(each.message) for each in caught)
    assert "2 of 12 new rows, 'site' has a level unseen in the fit: 'east' (2)" in said
    assert "1 of 12 new rows, 'site' is missing" in said and "1 of 12 new rows, 'grade'" in said
    for row, columns in enumerate([["site", "grade"], ["site"], ["site"]]):
        everyone = new.iloc[[row] * 600].assign(**{name: cohort()[name].to_numpy() for name in columns})
        np.testing.assert_allclose(predicted.iloc[row], fit.predict(everyone).mean())
    same(predicted[3:], fit.predict(new)[3:])


def test_many_levels_are_sampled_by_their_shares():
    random = np.random.default_rng(0)
    level = random.integers(100, size=2000)
    data = pd.DataFrame({"g": [f"g{k:02}" for k in level], "y": level + random.normal(size=2000)})
    fit = linear_fit(data, treatment=None)
    with warns("new_level"):
        assert fit.predict({"g": ["other"]})["outcome"][0] == pytest.approx(level.mean(), abs=1)


@pytest.mark.parametrize("column", ["age", "seen"])
def test_a_new_blank_is_the_median(fit, new, column):
    with pytest.warns(TorchssWarning, match=f"12 of 12 new rows, '{column}' is missing"):
        predicted = fit.predict(new.assign(**{column: np.nan}))
    same(predicted, fit.predict(new.assign(**{column: cohort()[column].median()})))


@quiet
def test_old_blanks_are_read_as_in_the_fit_and_unlabeled_levels_are_reported(new, recwarn):
    data = cohort()
    blank = data.index % 5 == 0
    data = data.assign(age=data.age.mask(blank), y=data.y.mask(blank & data.y.notna(), 0))
    fit = linear_fit(data.assign(site=data.site.mask(data.index > 590, "east")))
    recwarn.clear()
    assert fit.predict(new.assign(age=np.nan))["outcome[0]"].abs().max() < 2 and not recwarn
    with warns("new_level_unlabeled"):
        fit.predict(new.assign(site="east"))


def test_far_values_are_reported_and_bad_tables_refused(fit, new):
    with pytest.warns(TorchssWarning, match="1 of 12 new rows, 'age' is far outside the fitted range, 40"):
        fit.predict(new.assign(age=[-99, *new.age[1:]]))
    with pytest.warns(TorchssWarning, match="'seen' is far outside the fitted range, 2020-01"):
        fit.predict(new.assign(seen="2031-01-01"))
    with pytest.raises(InputError, match="'age' is not in the new rows"):
        fit.predict(new.drop(columns="age"))
    with pytest.raises(InputError, match="'old' in data row 12"):
        fit.predict(new.assign(age=[*new.age[:-1], "old"]))


def test_a_total_row_is_never_dropped_in_silence(fit, new, tmp_path):
    rows = pd.concat([new, new[:1].assign(site="Total", age=new.age.sum())]).astype({"seen": str})
    with warns("new_level", "new_out_of_range"):
        assert len(fit.predict(rows)) == 13
        assert len(fit.predict(rows.to_dict("list"))) == 13
    rows.to_csv(tmp_path / "new.csv", index=False)
    with warns("new_rows_skipped"):
        assert len(fit.predict(tmp_path / "new.csv")) == 12


class NormalAroundFirst(Learner):
    def fit(self, rows):
        nodes = np.linspace(8, -8, 1601)

        def probabilities(inputs):
            density = norm.pdf(nodes, inputs.x[:, :1])
            return density / density.sum(axis=1, keepdims=True)

        return Distribution(nodes, probabilities)


@quiet
def test_quantiles_are_those_of_the_distribution(data):
    fit = linear_fit(data, outcome_model=NormalAroundFirst(), n_folds=2, n_repeats=2)
    predicted = fit.predict(data, quantiles=[0.9, 0.1])  # in several chunks
    for level in (0.1, 0.9):
        np.testing.assert_allclose(predicted[f"quantile({level})[1]"], data.x1 + norm.ppf(level), atol=0.011)


@quiet
def test_the_networks_quantiles_hold_new_outcomes(network_fit):
    new = simulated(2000, 0, seed=7)
    predicted = network_fit.predict(new, [0.1, 0.9])
    for level in (0.1, 0.9):
        limit = np.where(new.t == 1, predicted[f"quantile({level})[1]"], predicted[f"quantile({level})[0]"])
        assert (new.y <= limit).mean() == pytest.approx(level, abs=0.05)


def test_quantiles_that_cannot_be_given_are_refused(fit, new):
    with pytest.raises(InputError, match="knows only its mean"):
        fit.predict(new, 0.5)
    for bad in ([0, 0.5], 90, "median", [[0.5]], [np.nan]):
        with pytest.raises(InputError, match="strictly between"):
            fit.predict(new, bad)


@quiet
def test_three_arms_an_outcome_in_words_and_surrogates():
    random = np.random.default_rng(0)
    arm = random.choice(["placebo", "low", "high"], 6000)
    died = random.random(6000) < pd.Series(arm).map({"placebo": 0.7, "low": 0.5, "high": 0.2})
    data = pd.DataFrame(
        {"t": arm, "s": died + random.normal(size=6000), "y": np.where(died, "Dead", "Alive")}
    )
    data = data.assign(y=data.y.where(data.index < 4000))
    fit = linear_fit(data, control="placebo", event="Dead", surrogates="s")
    predicted = fit.predict(pd.DataFrame(index=[4]))
    assert predicted.filter(like="effect").loc[4].to_dict() == pytest.approx(
        {"effect[low]": -0.2, "effect[high]": -0.5}, abs=0.05
    )


def test_a_known_propensity_is_passed_on_or_said_to_be_absent(new):
    fit = linear_fit(cohort().assign(p=0.5), propensity_model="p")
    given = fit.predict(new.assign(p=0.2))
    np.testing.assert_allclose(given.filter(like="propensity"), [[0.8, 0.2]] * 12)
    with pytest.warns(TorchssWarning, match="'p' is not given for 12 of 12"):
        absent = fit.predict(new)
    assert absent.filter(like="propensity").isna().all(axis=None)
    same(absent.iloc[:, 2:], given.iloc[:, 2:])


@quiet
def test_arrays_as_numbers_and_as_raw_cells():
    random = np.random.default_rng(0)
    cells, t = random.normal(5, 1, size=(200, 2, 2)), random.integers(2, size=200)
    data = pd.DataFrame({"scan": list(cells), "t": t, "y": 3 * cells[:, 0, 0] + t})
    fit = linear_fit(data)
    with warns("new_blank_number"):
        predicted = fit.predict({"scan": [cells[0], None]})
    expected = [3 * cells[0, 0, 0], 3 * np.median(cells[:, 0, 0])]
    np.testing.assert_allclose(predicted["outcome[0]"], expected, atol=0.05)
    deep = Deep({"scan": torch.nn.Flatten}, max_epochs=2)
    fit = torchss.fit(data, "y", "t", propensity_model=deep, outcome_model=deep, n_folds=2)
    predicted = fit.predict(data[["scan"]], 0.5)
    assert np.corrcoef(predicted["quantile(0.5)[0]"], cells[:, 0, 0])[0, 1] > 0.8
    np.testing.assert_allclose(fit.predict(data[5:6], 0.5).iloc[:, :4], predicted.iloc[5:6, :4], rtol=1e-4)


@quiet
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(SAVED.glob("v1_*.torchss")), ids=lambda path: path.stem)
def test_version_1_fits_predict_their_rows_as_their_folds_did(path):
    fit = torchss.load(path, allow_pickle="pickled" in path.name)
    study = contents_of(fit).study
    rows = as_frame(study.schema.inputs(study.labeled))
    for covariate in study.schema.covariates:
        if covariate.levels is None and rows[covariate.name].min() > 10_000:  # days
            rows[covariate.name] = pd.to_datetime(rows[covariate.name], unit="D")
    rows = rows.assign(**dict(zip(study.roles.propensities, study.labeled.known_propensity.T, strict=True)))
    predicted = fit.predict(rows)
    # Turning the folds round gives each stored row every fold's model once, by the estimator's own path.
    turned = [
        replace(split, fold=(split.fold + turn) % split.n_folds)
        for split in contents_of(fit).fits
        for turn in range(split.n_folds)
    ]
    means = np.mean([Split.of(study, each, torch.device("cpu")).means() for each in turned], axis=0)
    np.testing.assert_allclose(predicted.filter(like="outcome"), means, atol=1e-5)
    if len(study.arms) > 1:
        np.testing.assert_allclose(predicted.filter(like="propensity").sum(axis=1), 1, atol=1e-5)
    for covariate in study.schema.covariates[:1]:
        if not covariate.n_missing:
            with pytest.warns(TorchssWarning, match="is missing"):
                blank = fit.predict(rows.assign(**{covariate.name: None}))
            assert blank.notna().all(axis=None)


def test_the_command(fit, new, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit.torchss")
    new = new.assign(id=["007", "=A1", *"cdefghijkl"], age=[-99, *new.age[1:]])
    new.to_csv("new.csv", index=False, sep=";")
    with warns("new_blank_number"):
        expected = fit.predict(torchss.File("new.csv", missing=[-99]))
    assert main(["predict", "fit.torchss", "new.csv", "--key", "id", "--missing", "-99"]) == 0
    out, err = capsys.readouterr()
    printed = pd.read_csv(io.StringIO(out))
    assert list(printed.id[:2]) == ["007", "'=A1"] and "'age' is missing" in err
    same(printed.drop(columns="id"), expected)
    assert (
        main(["predict", "new.csv", "--load", "fit.torchss", "--output", "out.csv", "--missing", "-99"]) == 0
    )
    same(pd.read_csv("out.csv"), expected)
    for words, said in [
        ("new.csv", "--load"),
        ("fit.torchss new.csv --load fit.torchss", "one file"),
        ("fit.torchss new.csv --output new.csv", "overwrite"),
        ("fit.torchss new.csv --quantiles 0.5", "only its mean"),
        ("fit.torchss new.csv --key di", "'di' is not in"),
    ]:
        assert main(["predict", *words.split()]) == 2 and said in capsys.readouterr().err


def test_a_file_without_rows(fit, new, tmp_path):
    new[:0].to_parquet(tmp_path / "new.parquet")
    assert fit.predict(tmp_path / "new.parquet").shape == (0, 5)
    new[:0].to_csv(tmp_path / "new.csv")
    with pytest.raises(InputError, match="no rows below a header"):
        fit.predict(tmp_path / "new.csv")
