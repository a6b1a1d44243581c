"""`Deep`, the learner for images, text and any other cells that a PyTorch encoder can read.

It pretrains a network on the unlabeled rows and fine-tunes copies of it on the outcome. Its training imports
Lightning, and so is imported only when it is needed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torchss.data.inputs import Inputs
from torchss.errors import Finding, InputError, note, require_integer
from torchss.learners.deep.encoders import FrozenEncoder, Reader, build, is_frozen, tabular_columns
from torchss.learners.deep.models import DeepClassifier, DeepOutcome, Representation, head_inputs
from torchss.learners.models import FoldModel, OutcomeModel
from torchss.learners.networks.learner import Networks
from torchss.learners.stacked import OutcomeFolds, StackedLearner, TrainingFolds
from torchss.runtime.execution import Runtime

if TYPE_CHECKING:
    from torchss.learners.deep.folds import FoldTrainer

_PATIENCE = 8  # epochs; an encoder that starts from scratch may show no progress for the first few
# The heads have few inputs, of which one or two matter, and no steps.
_HEAD = Networks(0.6, without=["trees"])


@dataclass(frozen=True)
class Deep(StackedLearner):
    """Your encoders of images, text or any other cells, beside a trunk for the tabular covariates.

    In each fold, the encoders and the trunk first learn the treatment and any surrogates from the unlabeled rows.
    That network, calibrated on rows that it did not train on, is the propensity. Copies of it then learn the
    outcome from the labeled rows, and the default networks turn their predictions and the tabular covariates
    into each arm's outcome distribution, so that no estimand retrains anything. Every row, labeled or not, is
    predicted by the fold that left it out.

    The interval holds only as far as the encoders find the confounders in the cells. Give one ``Deep`` as both
    ``propensity_model`` and ``outcome_model``, and the two share the first training.

    Args:
        encoders: By covariate, a function that builds an ``nn.Module``. It maps a batch of the column's cells to
            (rows, k), and gets one tensor if they are arrays, or a list if they are text or paths. An encoder
            with no trainable weights is frozen, and runs once for each distinct cell.
        max_epochs: The most passes over the rows in one training.
        batch_size: Rows per step, over all devices.
        learning_rate: Of the trunk and the head, and the most that an encoder gets by default.
        learn_from_unlabeled: Whether the outcome's networks start from the first training, or from scratch.
        encoder_learning_rate: Of all the encoders' weights. By default, weights that the function draws at random
            get ``learning_rate``, and those that it loads get a rate that is safe for pretrained ones.
        optimizer: A function from a list of parameter groups, each with its ``lr``, to an optimizer, or to an
            optimizer and a scheduler. The default is AdamW.

    Example:
        >>> Deep(encoders={"scan": torch.nn.Flatten}).raw_columns
        ['scan']
    """

    encoders: Mapping[str, Callable[[], torch.nn.Module]] = field(default_factory=dict)
    max_epochs: int = 40
    batch_size: int = 128
    learning_rate: float = 0.003
    learn_from_unlabeled: bool = True
    encoder_learning_rate: float | None = None
    optimizer: Callable[..., Any] | None = None

    shares_devices = True

    def __post_init__(self) -> None:
        if not isinstance(self.encoders, Mapping):
            raise InputError("encoders must map column names to functions, as in {'scan': make_encoder}.")
        for name, factory in self.encoders.items():
            if isinstance(factory, torch.nn.Module) or not callable(factory):
                raise InputError(
                    f"The encoder of {name!r} must be a function that builds the module, since each fold trains "
                    "a new one. For a module that you have already, write lambda: module."
                )
        require_integer("max_epochs", self.max_epochs, 1)
        require_integer("batch_size", self.batch_size, 1)
        if not 0 < self.learning_rate < np.inf:
            raise InputError(f"learning_rate must be a positive number, not {self.learning_rate!r}.")
        rate = self.encoder_learning_rate
        if rate is not None and not (isinstance(rate, Real) and 0 < rate < np.inf):
            raise InputError(
                f"encoder_learning_rate must be a positive number, such as 2.0e-5, not {rate!r}."
            )
        if self.optimizer is not None and not callable(self.optimizer):
            raise InputError(
                "optimizer must be a function that builds one from parameter groups, such as torch.optim.Adam, "
                "since each fold needs a new one."
            )

    def __repr__(self) -> str:
        settings = {
            name: getattr(self, name)
            for name in (
                "max_epochs",
                "batch_size",
                "learning_rate",
                "learn_from_unlabeled",
                "encoder_learning_rate",
            )
        }
        changed = "".join(
            f", {name}={value!r}" for name, value in settings.items() if value != getattr(Deep, name)
        )
        if self.optimizer is not None:
            changed += f", optimizer={getattr(self.optimizer, '__name__', type(self.optimizer).__name__)}"
        return f"Deep({list(self.encoders)}{changed})"

    @property
    def raw_columns(self) -> Sequence[str]:
        return list(self.encoders)

    @property
    def wants_pretraining(self) -> bool:  # type: ignore[override]
        return self.learn_from_unlabeled

    def warnings(self, folds: TrainingFolds) -> list[Finding]:
        return [note("encoded_confounders", columns=list(self.encoders))] if self.encoders else []

    def for_one_fit(self) -> "Deep":
        return replace(self)  # with frozen encoders whose caches are empty

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        """Pretrain one network for each fold."""
        runtime = runtime.for_work(heavy=bool(self.encoders))
        reader = self._reader(folds.inputs, runtime)
        # The outcome heads can learn on top of this network only from rows that gave it no gradient.
        hold_out_labeled = folds.role == "propensity" and folds.labeled.mean() <= 0.5
        trainer = self._trainer(reader, folds.inputs, runtime)
        n_folds = len(folds.train)
        pretrained = []
        for fold in range(n_folds):
            portion = runtime.portion(fold / n_folds, (fold + 1) / n_folds)
            fold_trainer = replace(trainer, runtime=portion)
            pretrained.append(fold_trainer.pretrained(folds, fold, n_classes, hold_out_labeled))
        return DeepClassifier(reader, pretrained, hold_out_labeled)

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        """For each fold, train the outcome networks, and then each arm's head on their predictions."""
        head_accelerator = runtime.accelerator
        runtime = runtime.for_work(heavy=bool(self.encoders))
        labeled = outcomes.labeled
        source = outcomes.pretrained
        if isinstance(source, DeepClassifier) and source.held_out_labeled:
            reader = source.reader
            pretrained_by_fold = source.pretrained
        else:
            reader = self._reader(labeled.inputs, runtime)
            pretrained_by_fold = []
        trainer = self._trainer(reader, labeled.inputs, runtime)
        columns = tabular_columns(labeled.inputs, self.raw_columns)
        n_folds = len(labeled.train)
        networks = []
        heads: list[list[Any]] = []  # by fold, then by arm
        for fold, seen in enumerate(labeled.train):
            pretrained = pretrained_by_fold[fold] if pretrained_by_fold else None
            portion = runtime.portion(fold / n_folds, (fold + 1) / n_folds)
            fold_trainer = replace(trainer, runtime=portion.portion(0, 0))
            trained, means = fold_trainer.outcome_networks(outcomes, fold, pretrained)
            inputs = head_inputs(
                labeled.x[seen][:, columns], pretrained, trainer.rows[seen], means, runtime.network_device
            )
            rows = replace(labeled.select(seen), inputs=inputs, train=np.ones((1, len(inputs)), dtype=bool))
            # No emphasis by the propensity: that of the other folds was trained on this fold's treatments.
            one_fold = OutcomeFolds(rows, outcomes.arm[seen], outcomes.n_arms, np.ones(len(inputs)), inputs.x)
            networks.append(trained)
            heads.append(_HEAD.fit_outcome(one_fold, replace(portion, accelerator=head_accelerator)))
        representation = Representation(reader, columns, pretrained_by_fold, networks, outcomes.n_arms)
        return [
            DeepOutcome(torch.cat([head.nodes for head in arm]), representation, list(arm))
            for arm in zip(*heads, strict=True)
        ]

    @cached_property
    def _frozen(self) -> list[FrozenEncoder]:
        from torchss.learners.deep.training import seeded

        with seeded(0, Runtime()):  # a random projection may be frozen too
            built = {name: build(self.encoders, name) for name in self.encoders}
        return [
            FrozenEncoder(name, module, self.batch_size)
            for name, module in built.items()
            if is_frozen(module)
        ]

    def _reader(self, inputs: Inputs, runtime: Runtime) -> Reader:
        frozen = [encoder.name for encoder in self._frozen]
        return Reader.fit(
            inputs,
            self._frozen,
            [name for name in self.encoders if name not in frozen],
            runtime.network_device,
        )

    def _trainer(self, reader: Reader, inputs: Inputs, runtime: Runtime) -> "FoldTrainer":
        from torchss.learners.deep.folds import FoldTrainer
        from torchss.learners.deep.training import EpochSchedule

        schedule = EpochSchedule(
            self.max_epochs,
            self.batch_size,
            self.learning_rate,
            _PATIENCE,
            self.encoder_learning_rate,
            self.optimizer,
        )
        return FoldTrainer(self.encoders, schedule, reader(inputs, runtime.network_device), runtime)
