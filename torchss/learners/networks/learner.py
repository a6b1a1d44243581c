"""The default learner."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.errors import InputError
from torchss.learners.networks.portfolio import Portfolio
from torchss.learners.networks.problem import Problem
from torchss.learners.stacked import (
    FoldModel,
    Learner,
    OutcomeFolds,
    OutcomeModel,
    RowReader,
    TrainingFolds,
    blend,
)
from torchss.runtime.execution import Runtime

_MOST_EMPHASIS = 5  # times the arm's average; rarer rows would decide validation by their noise alone


@dataclass(frozen=True)
class Networks(Learner):
    """Small sparse networks, trained together by Lightning and combined by inner validation.

    As an outcome model it learns the whole conditional distribution, so no estimand retrains it. Capacity and
    training time follow the size of the data. The page on the networks describes the design.

    Args:
        effort: Multiplies the number of training steps.

    Example:
        >>> Networks(effort=2)
        Networks(effort=2)
    """

    effort: float = 1

    def __post_init__(self) -> None:
        if not 0 < self.effort < np.inf:
            raise InputError(f"effort must be a positive number, such as 1 or 2, not {self.effort!r}.")

    def fit_classes(self, task: TrainingFolds, n_classes: int, runtime: Runtime) -> "NetworkClassifier":
        from torchss.learners.networks.training import PROPENSITY, train_portfolio

        # The log odds of a class against class 0 are those of a binary problem on the rows of the two.
        groups = [np.flatnonzero(np.isin(task.target, (0, other))) for other in range(1, n_classes)]
        problem = Problem(task, (task.target > 0).astype(float), groups, np.ones(len(task.x)))
        return NetworkClassifier(train_portfolio(problem, task.x, PROPENSITY, self.effort, runtime)[0])

    def fit_distributed(
        self, sample: TrainingFolds, sources: Sequence[RowReader], n_classes: int, runtime: Runtime
    ) -> FoldModel:
        from torchss.learners.networks.distributed import train_output_layers

        start = self.fit_classes(sample, n_classes, runtime.portion(0, 0.5)).portfolio
        return NetworkClassifier(train_output_layers(start, sample, sources, runtime))

    def fit_outcome(self, task: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        from torchss.learners.networks.shape_training import train_shapes
        from torchss.learners.networks.training import OUTCOME, train_portfolio

        groups = [np.flatnonzero(task.arm == arm) for arm in range(task.n_arms)]
        average = np.array([task.inverse_probability[rows].mean() for rows in groups])
        emphasis = (task.inverse_probability / average[task.arm]).clip(max=_MOST_EMPHASIS)
        problem = Problem(task.labeled, task.labeled.target[:, 0], groups, emphasis)
        portfolio, outputs = train_portfolio(
            problem, task.population, OUTCOME, self.effort, runtime.portion(0, 0.85)
        )
        return train_shapes(problem, portfolio, outputs, self.effort, runtime.portion(0.85, 1))


@dataclass(frozen=True)
class NetworkClassifier(FoldModel):
    portfolio: Portfolio

    def predict(self, x: Tensor, share: Tensor) -> Tensor:
        portfolio, features = self.portfolio, self.portfolio.features(x)
        groups = range(len(portfolio.rounds))
        logits = torch.stack([portfolio.units.linked(g, portfolio.output(g, features)) for g in groups], -1)
        return blend(torch.nn.functional.pad(logits, (1, 0)).softmax(-1), share)

    def training_curves(self) -> Tensor:
        return self.portfolio.curves.mean(1)
