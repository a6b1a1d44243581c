"""Fits saved in format version 2 open whole. saved/README.md says what each file covers."""

import dataclasses
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import assert_same

import torchss
from torchss.storage.migrations import _Unpickler

SAVED = Path(__file__).parent / "saved"
ESTIMANDS = {
    "networks_surrogates": [torchss.ATE(), torchss.QTE(0.5), torchss.LATE("took_part")],
    "event_forest": [torchss.ATE(), torchss.RiskRatio()],
    "deep": [torchss.ATE()],
}


def encoder():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 2))


def our_dataclasses(root):
    found = []

    class Collector(pickle.Pickler):
        def reducer_override(self, value):
            if dataclasses.is_dataclass(value) and type(value).__module__.startswith("torchss."):
                found.append(value)
            return NotImplemented

    Collector(io.BytesIO()).dump(root)
    return found


def answers(fit, name):
    return [[*result.estimate, *result.std_error] for result in fit.estimate(ESTIMANDS[name])]


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("name", ESTIMANDS)
def test_answers_are_those_that_were_saved(name):
    fit = torchss.load(SAVED / f"v2_{name}.torchss", encoders={"scan": encoder} if name == "deep" else None)
    expected = json.loads((SAVED / "v2_expected.json").read_text(encoding="utf-8"))[name]
    # The networks' float32 arithmetic differs between processors.
    np.testing.assert_allclose(answers(fit, name), expected, atol=1e-4)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_users_pickle_that_holds_our_objects_opens(tmp_path):
    """The pickles name our classes by the modules and the names that they had in the release."""
    fit = torchss.load(SAVED / "v2_pickled_wrappers.torchss", allow_pickle=True)
    expected = json.loads((SAVED / "v2_pickled_wrappers_expected.json").read_text(encoding="utf-8"))
    result = fit.estimate(torchss.ATE())
    np.testing.assert_allclose([*result.estimate, *result.std_error], expected["ate"], atol=1e-4)

    scans = np.random.default_rng(0).normal(size=(3, 2, 2)).astype("float32")
    new_rows = (
        torchss.datasets.simulate(80, 60, p=2, seed=0).data[:3].assign(scan=list(scans), code=list(scans))
    )
    predictions = fit.predict(new_rows)
    for name, values in expected["predictions"].items():
        np.testing.assert_allclose(predictions[name], values, atol=1e-4, err_msg=name)

    ours = our_dataclasses(fit.models())
    assert len({type(each) for each in ours}) > 20
    for each in ours:  # a renamed field would otherwise fall back to its default in silence
        assert {field.name for field in dataclasses.fields(each)} <= set(vars(each)), type(each)

    # The built-in learners inside it train again for this.
    assert np.isfinite(fit.estimate(torchss.CDF([0])).std_error).all()

    fit.save(tmp_path / "again.torchss", allow_pickle=True)
    assert_same(torchss.load(tmp_path / "again.torchss", allow_pickle=True).estimate(torchss.ATE()), result)


@pytest.mark.parametrize("name", ["Bypass", "CarryingPipeline", "EncodingPipeline"])
def test_the_classes_that_we_put_into_a_users_pipeline_are_found(name):
    assert _Unpickler(io.BytesIO()).find_class("torchss.learners.scikit.pipelines", name).__name__ == name


def test_a_class_that_never_was_is_named():
    with pytest.raises(ImportError, match="no torchss.learners.gone.Nothing"):
        _Unpickler(io.BytesIO()).find_class("torchss.learners.gone", "Nothing")
