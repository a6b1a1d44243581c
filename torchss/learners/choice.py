"""The choice of a learner, from what a user passes as a model.

That may be None for the default networks, a `Learner`, or a scikit-learn estimator. `LEARNERS` holds the names by
which the built-in learners can be asked for.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from torchss.errors import InputError
from torchss.learners.forest import Forest
from torchss.learners.kernel import KernelSmoother
from torchss.learners.linear import Linear
from torchss.learners.networks.learner import Networks
from torchss.learners.per_fold import as_stacked
from torchss.learners.protocol import Learner
from torchss.learners.scikit.inspection import can_predict
from torchss.learners.scikit.learner import Scikit
from torchss.learners.stacked import StackedLearner

LEARNERS = {
    "networks": Networks(),
    "linear": Linear(),
    "quadratic": Linear(degree=2),
    "lasso": Linear(penalty="l1"),
    "forest": Forest(),
    "kernel": KernelSmoother(),
    "kernel-sir": KernelSmoother("sir"),
}


def as_learner(model: Any, argument: str) -> StackedLearner:
    """The learner for `model`. `argument` is the name under which it was passed, for error messages."""
    if model is None:
        return Networks()
    if isinstance(model, Learner):
        return as_stacked(model)
    if isinstance(model, type):
        raise InputError(f"{argument} is a class. Pass an instance, such as {model.__name__}().")
    if isinstance(model, torch.nn.Module):
        raise InputError(
            f"Each fold needs its own weights, so {argument} takes a function that builds the network: "
            "torchss.learners.Module(lambda n_inputs, n_outputs: ...)."
        )
    if hasattr(model, "fit") and can_predict(model):
        return Scikit(model)
    raise InputError(
        f"{argument} must be one of torchss.learners or a scikit-learn estimator, not a {type(model).__name__}."
    )


def knowing_covariates(learner: StackedLearner, names: Sequence[str]) -> StackedLearner:
    """Tell an estimator which columns are the user's, so that its selectors do not drop the library's."""
    return replace(learner, covariates=list(names)) if isinstance(learner, Scikit) else learner
