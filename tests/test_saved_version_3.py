"""Fits saved in format version 3 open whole. saved/README.md says what each file covers."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import assert_same

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
SAVED = Path(__file__).parent / "saved"
ESTIMANDS = {
    "censored": [torchss.Survival([1, 2]), torchss.RMST()],
    "competing": [torchss.CDF([1, 2])],
    "expensive_treatment": [torchss.ATE(), torchss.ATT()],
    "blank_treatments": [torchss.ATE(), torchss.LATE("uptake")],
    "deep": [torchss.ATE()],
}


def encoder():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(36, 2))


def opened(path):
    return torchss.load(path, encoders={"scan": encoder} if "deep" in path.name else None)


def answers(fit, name):
    return [[*result.estimate, *result.std_error] for result in fit.estimate(ESTIMANDS[name])]


@pytest.mark.parametrize("name", ESTIMANDS)
def test_answers_are_those_that_were_saved(name, tmp_path):
    fit = opened(SAVED / f"v3_{name}.torchss")
    expected = json.loads((SAVED / "v3_expected.json").read_text(encoding="utf-8"))[name]
    for found, saved in zip(answers(fit, name), expected, strict=True):
        # The networks' float32 arithmetic differs between processors.
        np.testing.assert_allclose(found, saved, atol=1e-4)

    again = tmp_path / f"{name}.torchss"
    fit.save(again)
    assert_same(opened(again).estimate(ESTIMANDS[name][0]), fit.estimate(ESTIMANDS[name][0]))


def test_the_index_is_kept():
    assert opened(SAVED / "v3_blank_treatments.torchss").predictions().index[0] == "row 0"
