"""Fits saved in format version 2 open whole. saved/README.md says what each file covers."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchss

SAVED = Path(__file__).parent / "saved"
ESTIMANDS = {
    "networks_surrogates": [torchss.ATE(), torchss.QTE(0.5), torchss.LATE("took_part")],
    "event_forest": [torchss.ATE(), torchss.RiskRatio()],
    "deep": [torchss.ATE()],
}


def encoder():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(6, 2))


def answers(fit, name):
    return [[*result.estimate, *result.std_error] for result in fit.estimate(ESTIMANDS[name])]


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("name", ESTIMANDS)
def test_answers_are_those_that_were_saved(name):
    fit = torchss.load(SAVED / f"v2_{name}.torchss", encoders={"scan": encoder} if name == "deep" else None)
    expected = json.loads((SAVED / "v2_expected.json").read_text(encoding="utf-8"))[name]
    # The networks' float32 arithmetic differs between processors.
    np.testing.assert_allclose(answers(fit, name), expected, atol=1e-4)
