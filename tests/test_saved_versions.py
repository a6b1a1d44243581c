"""Fits saved by the first release open whole. saved/README.md says what each file covers."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same

import torchss

SAVED = Path(__file__).parent / "saved"
EXPECTED = json.loads((SAVED / "v1_more_expected.json").read_text(encoding="utf-8"))
ESTIMANDS = {
    "ATE": torchss.ATE(),
    "ATT": torchss.ATT(),
    "Mean": torchss.Mean(),
    "QTE": torchss.QTE([0.3, 0.6]),  # retrains a plain regressor, so its recipe must survive too
    "Quantile": torchss.Quantile([0.3, 0.6]),
    "LinearRegression": torchss.LinearRegression(["x1"]),
    "RiskRatio": torchss.RiskRatio(),
}
FLOAT32_SLACK = 1e-4  # the networks' arithmetic differs between processors

pytestmark = [
    pytest.mark.parametrize("name", EXPECTED),
    pytest.mark.filterwarnings("ignore::torchss.TorchssWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def consent(name):
    return {"allow_pickle": name.startswith("pickled")}


@cache
def opened(name):
    moved = {"unlabeled": SAVED / "registry"} if name == "parquet_parts" else {}
    return torchss.load(SAVED / f"v1_{name}.torchss", **moved, **consent(name))


@cache
def answers(fit, name):
    asked = EXPECTED[name]["results"]
    return dict(zip(asked, fit.estimate([ESTIMANDS[key] for key in asked]), strict=True))


@pytest.mark.parametrize("field", ["estimate", "std_error"])
def test_answers_are_those_of_the_release(name, field):
    for key, result in answers(opened(name), name).items():
        expected = EXPECTED[name]["results"][key][field]
        np.testing.assert_allclose(getattr(result, field), expected, atol=FLOAT32_SLACK, err_msg=key)


def test_counts_and_warnings_are_kept(name):
    fit = opened(name)
    expected = EXPECTED[name]
    assert (fit.n_labeled, fit.n_unlabeled) == (expected["n_labeled"], expected["n_unlabeled"])
    assert len(fit.warnings) == expected["n_warnings"]
    assert str(fit.n_labeled) in fit.summary()
    assert all(" ".join(warning.split()[:3]) in fit.summary() for warning in fit.warnings)


def test_predictions_and_diagnostics_work(name):
    fit = opened(name)
    means = EXPECTED[name]["prediction_means"]
    predictions = fit.predictions()
    diagnostics = fit.diagnostics()
    assert len(predictions) == fit.n_labeled
    assert predictions[list(means)].mean().to_dict() == pytest.approx(means, abs=FLOAT32_SLACK)
    assert len(diagnostics.outcome_fit) == predictions.columns.str.startswith("outcome").sum()
    assert set(fit.warnings) <= set(diagnostics.warnings)
    assert diagnostics.summary()


def test_it_survives_saving_again(name, tmp_path):
    fit = opened(name)
    path = tmp_path / "again.torchss"
    fit.save(path, **consent(name))
    again = torchss.load(path, **consent(name))
    assert (again.summary(), again.warnings) == (fit.summary(), fit.warnings)
    pd.testing.assert_frame_equal(again.predictions(), fit.predictions())
    for key, result in answers(again, name).items():
        assert_same(result, answers(fit, name)[key], rtol=1e-12)
