"""One known propensity for several treated arms."""

import numpy as np
import pytest

import torchss
from torchss.learners import Linear

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def fit(n_arms, number):
    x, y = np.random.default_rng(0).normal(size=(2, 120))
    data = {"x": x, "y": y, "t": np.arange(120) % n_arms}
    return torchss.fit(data, "y", "t", propensity_model=number, outcome_model=Linear())


@pytest.mark.parametrize(
    ("number", "expected", "said"),
    [
        (0.25, [0.25] * 4, "1/4 for each"),
        (0.33, [1 / 3] * 3, "1/3 for each"),
        (0.3, [0.4, 0.3, 0.3], "leaves 0.4"),
    ],
)
def test_one_number_serves_each_treated_arm(number, expected, said):
    fitted = fit(len(expected), number)
    np.testing.assert_allclose(fitted.predictions().filter(like="propensity").iloc[0], expected)
    assert said in fitted.summary()


def test_a_number_that_leaves_the_control_nothing_is_refused():
    with pytest.raises(torchss.InputError, match="none for the control"):
        fit(3, 0.5)
