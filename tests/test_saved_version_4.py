"""Fits saved in format version 4 open whole. saved/README.md says what each file covers."""

import json
from pathlib import Path

import numpy as np
import pytest

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
SAVED = Path(__file__).parent / "saved"


def answers(fit):
    results = fit.estimate([torchss.ATE(), torchss.ATT()])
    return [[*result.estimate, *result.std_error] for result in results]


@pytest.mark.parametrize("name", ["solved_members"])
def test_answers_are_those_that_were_saved(name):
    expected = json.loads((SAVED / "v4_expected.json").read_text(encoding="utf-8"))[name]
    # The networks' float32 arithmetic differs between processors.
    np.testing.assert_allclose(answers(torchss.load(SAVED / f"v4_{name}.torchss")), expected, atol=1e-4)
