"""Ways to fit the propensity and the outcome model. Any scikit-learn estimator also works as it is."""

from torchss.data.inputs import Inputs
from torchss.learners.access import TrainedModel
from torchss.learners.deep.learner import Deep
from torchss.learners.forest import Forest
from torchss.learners.kernel import KernelSmoother
from torchss.learners.linear import Linear
from torchss.learners.module import Module
from torchss.learners.networks.learner import Networks
from torchss.learners.protocol import Distribution, Learner, TrainingSet

__all__ = [
    "Deep",
    "Distribution",
    "Forest",
    "Inputs",
    "KernelSmoother",
    "Learner",
    "Linear",
    "Module",
    "Networks",
    "TrainedModel",
    "TrainingSet",
]
