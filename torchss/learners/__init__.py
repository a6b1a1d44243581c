"""Ways to fit the propensity and the outcome model. Any scikit-learn estimator also works as it is."""

from torchss.learners.kernel import KernelSmoother
from torchss.learners.linear import Linear
from torchss.learners.module.learner import Module
from torchss.learners.networks.learner import Networks
from torchss.learners.scikit import Forest

__all__ = ["Forest", "KernelSmoother", "Linear", "Module", "Networks"]
