"""`Networks`, the default learner of the propensity and of the outcome's distribution.

Each nuisance model becomes a set of groups of rows that train side by side: the arms for an outcome, and each arm
together with the control for a propensity. The training modules are imported only when a model is fitted, since they
import Lightning, which is slow to load.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchss.errors import InputError
from torchss.learners.models import DeviceInputs, FoldModel, OutcomeModel, blend
from torchss.learners.networks.members import TRAINED, Bounds
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.stacked_rows import StackedRows
from torchss.learners.stacked import OutcomeFolds, RowReader, StackedLearner, TrainingFolds
from torchss.runtime.execution import Runtime

_MOST_EMPHASIS = 5  # times the arm's average; rarer rows would decide validation by their noise alone
_OUTLYING_SHARE = 0.005  # of a class; well under the share of rows at which overlap counts as poor
_MEAN_PROGRESS = 0.85  # of an outcome model's progress bar; the distribution takes the rest


@dataclass(frozen=True)
class Networks(StackedLearner):
    """The default learner: small sparse networks and a few other members, combined by inner validation.

    Lightning trains the networks together. The others are boosted trees and, for an outcome, an empirical-Bayes
    ridge, a stepwise regression and a Gaussian process.

    As an outcome model it learns the whole conditional distribution, so no estimand retrains it. Capacity and
    training time follow the size of the data. The page on the networks describes the design.

    Args:
        effort: Multiplies the number of training steps.
        without: Members to leave out, to see what they add: any of "linear", "additive", "index", "kinks",
            "ridge", "stepwise", "process" and "trees".

    Example:
        >>> Networks(effort=2)
        Networks(effort=2)
    """

    effort: float = 1
    without: Sequence[str] = field(default=(), kw_only=True)

    has_noisy_tails = True
    predicts_slowly = True

    def __post_init__(self) -> None:
        if not 0 < self.effort < np.inf:
            raise InputError(f"effort must be a positive number, such as 1 or 2, not {self.effort!r}.")
        object.__setattr__(self, "without", _members_to_leave_out(self.without))

    def __repr__(self) -> str:
        without = f", without={self.without!r}" if self.without else ""
        return f"{type(self).__name__}(effort={self.effort!r}{without})"

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> "NetworkClassifier":
        """P(class | x), as the log odds of each class against class 0."""
        from torchss.learners.networks.training import PROPENSITY, Population, train_portfolio

        # The log odds of a class against class 0 are those of a binary problem on the rows of the two.
        groups = [np.flatnonzero(np.isin(folds.target, (0, other))) for other in range(1, n_classes)]
        data = StackedRows(folds, (folds.target > 0).astype(float), groups, np.ones(len(folds.x)))
        settings = PROPENSITY.adjusted(self.effort, self.without)
        portfolio, outputs = train_portfolio(data, Population(folds.x), settings, runtime)
        return NetworkClassifier(_bounded(portfolio, outputs, data))

    def fit_distributed(
        self, sample: TrainingFolds, sources: Sequence[RowReader], n_classes: int, runtime: Runtime
    ) -> FoldModel:
        """Train on the sample, and then refit the output layer on all rows of the sources."""
        from torchss.learners.networks.distributed import train_output_layers

        start = self.fit_classes(sample, n_classes, runtime.portion(0, 0.5)).portfolio
        return NetworkClassifier(train_output_layers(start, sample, sources, runtime))

    def fit_outcome(self, folds: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        """Each arm's conditional mean, and then the distribution around it.

        Validation weights a row by its inverse probability, since errors cost the AIPW score most where an arm is rare.
        """
        from torchss.learners.networks.shape_training import train_shapes
        from torchss.learners.networks.training import OUTCOME, Population, train_portfolio

        groups = [np.flatnonzero(folds.arm == arm) for arm in range(folds.n_arms)]
        average = np.array([folds.inverse_probability[rows].mean() for rows in groups])
        emphasis = (folds.inverse_probability / average[folds.arm]).clip(max=_MOST_EMPHASIS)
        data = StackedRows(folds.labeled, folds.labeled.target[:, 0], groups, emphasis)
        settings = OUTCOME.adjusted(self.effort, self.without)
        population = Population(folds.population, folds.population_arm)
        portfolio, outputs = train_portfolio(data, population, settings, runtime.portion(0, _MEAN_PROGRESS))
        return train_shapes(data, portfolio, outputs, self.effort, runtime.portion(_MEAN_PROGRESS, 1))


def _bounded(portfolio: Portfolio, outputs: list[Tensor], data: StackedRows) -> Portfolio:
    """The classifier, with its log odds kept within those that the rows of each class reach.

    A row with unusual covariates can get log odds far beyond any that were seen, and so an enormous weight on no
    evidence. A region where an arm is never seen has many rows, and keeps its extreme log odds.
    """
    rounds = []
    for trained, rows, output in zip(portfolio.rounds, data.groups, outputs, strict=True):
        is_seen = torch.as_tensor(data.folds.train[:, rows])  # (folds, rows)
        is_control = torch.as_tensor(data.folds.target[rows] == 0)
        of_controls = output.where(is_seen & is_control, torch.nan)
        of_others = output.where(is_seen & ~is_control, torch.nan)
        bounds = {
            "low": of_controls.nanquantile(_OUTLYING_SHARE, 1, keepdim=True).nan_to_num(-torch.inf),
            "high": of_others.nanquantile(1 - _OUTLYING_SHARE, 1, keepdim=True).nan_to_num(torch.inf),
        }
        rounds.append([*trained, Round({Bounds.name: bounds}, output.new_ones(data.n_folds, 1), None)])
    return replace(portfolio, rounds=rounds)


def _members_to_leave_out(without: Sequence[str]) -> tuple[str, ...]:
    """The names as a tuple, once each is known to be that of an optional member."""
    if isinstance(without, str) or not isinstance(without, Iterable):
        raise InputError(f"without must be a list of members' names, such as ['index'], not {without!r}.")
    members = {member.name: member for member in TRAINED}
    names = tuple(without)
    optional = [name for name, member in members.items() if not member.required]
    for name in names:
        if not isinstance(name, str) or name not in members:
            raise InputError(f"The networks have no member {name!r}. In without, choose from {optional}.")
        if members[name].required:
            raise InputError(
                f"The member {name!r} cannot be left out, since the second round needs it. In "
                f"without, choose from {optional}."
            )
    return names


@dataclass(frozen=True)
class NetworkClassifier(FoldModel):
    """A fitted model of class probabilities: the softmax of the portfolio's log odds."""

    portfolio: Portfolio

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        portfolio = self.portfolio
        features = self.portfolio.features(inputs.x)
        groups = range(len(portfolio.rounds))
        logits = torch.stack([portfolio.units.linked(g, portfolio.output(g, features)) for g in groups], -1)
        # From (folds, rows, groups) log odds against class 0.
        return blend(torch.nn.functional.pad(logits, (1, 0)).softmax(-1), share)

    def training_curves(self) -> Tensor:
        return self.portfolio.curves.mean(1)
