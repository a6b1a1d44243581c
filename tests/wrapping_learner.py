"""A user's learner that calls the built-in ones. saved/v2_pickled_wrappers.torchss names this module."""

import numpy as np
import torch

from torchss.learners import Distribution, Learner


def encoder():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 2))


class Average(Learner):
    """The average of several learners' predictions."""

    def __init__(self, learners):
        self.learners = learners

    @property
    def raw_columns(self):
        return [name for learner in self.learners for name in learner.raw_columns]

    def fit(self, rows):
        return Averaged([learner.fit(rows) for learner in self.learners], rows)


class Averaged:
    """It keeps its training rows, as a nearest-neighbour model would."""

    def __init__(self, models, rows):
        self.models = models
        self.rows = rows

    def __call__(self, inputs):
        means = [np.reshape(mean_of(model, inputs), (len(inputs), -1)) for model in self.models]
        return np.mean(means, axis=0)


def mean_of(model, inputs):
    if isinstance(model, Distribution):
        return model.probabilities(inputs) @ np.ravel(model.nodes)
    return model(inputs)
