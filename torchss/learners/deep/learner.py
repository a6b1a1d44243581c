"""`Deep`, the learner for images, text and any other cells that a PyTorch encoder can read.

It pretrains a network on the unlabeled rows and stacks it with neighbour graphs of the cells. Its training imports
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
from torchss.learners.deep.cells import examples_of, n_threads
from torchss.learners.deep.encoders import (
    FrozenEncoder,
    NetworkRows,
    Reader,
    build,
    encode,
    is_frozen,
    tabular_columns,
)
from torchss.learners.deep.graph import Graph
from torchss.learners.deep.models import DeepOutcome, OutcomeNetworks
from torchss.learners.deep.neighbours import missed_variance
from torchss.learners.deep.stacked_models import (
    Described,
    StackedClassifier,
    StackedRepresentation,
    arm_scores,
    fold_scores,
    stacked_inputs,
)
from torchss.learners.deep.views import FrozenView, InitialView, PatchView, View, set_batch_statistics
from torchss.learners.deep.weights import EncoderSource
from torchss.learners.models import FoldModel, OutcomeModel
from torchss.learners.networks.learner import Networks
from torchss.learners.stacked import OutcomeFolds, StackedLearner, TrainingFolds
from torchss.runtime.execution import Runtime

if TYPE_CHECKING:
    from torchss.learners.deep.folds import FoldTrainer

_PATIENCE = 6  # epochs; an encoder that starts from scratch may show no progress for the first few
_COPIES = 8  # of an untrained encoder, in its view
_MOST_COPIED_WEIGHTS = 2_000_000  # in all of them, so that a large encoder runs once
_MOST_COPIED_UNITS = 2_048  # in all their outputs
# The heads have few inputs, of which one or two matter, and no steps.
_HEAD = Networks(0.6, without=["trees"])


@dataclass(frozen=True)
class Deep(StackedLearner):
    """Your encoders of images, text or any other cells, beside a trunk for the tabular covariates.

    In each fold, the encoders and the trunk first learn the treatment and any surrogates from the unlabeled rows.
    That network is stacked with ridge regressions on neighbour graphs, which show the clusters among the cells,
    and the stack is the propensity. The same features predict the outcome, and the default networks turn those
    predictions and the tabular covariates into each arm's outcome distribution, so that no estimand retrains
    anything. Every row, labeled or not, is predicted by the fold that left it out.

    The interval holds only as far as the encoders find the confounders in the cells. Give one ``Deep`` as both
    ``propensity_model`` and ``outcome_model``, and the two share the first training.

    Args:
        encoders: By covariate, a function that builds an ``nn.Module``. It maps a batch of the column's cells to
            (rows, k), and gets one tensor if they are arrays, or a list if they are text or paths. An encoder
            with no trainable weights is frozen, and runs once for each distinct cell.
        max_epochs: The most passes over the rows in one training.
        batch_size: Rows per step, over all devices.
        learning_rate: Of the trunk and the head, and the most that an encoder gets by default.
        learn_from_unlabeled: Whether the outcome reads the first training's network, or trains its own.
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
        """A copy with empty caches, whose folds will share each encoder's starting weights."""
        return replace(
            self, encoders={name: EncoderSource(name, each) for name, each in self.encoders.items()}
        )

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        """Pretrain one network for each fold, and stack it with the graphs."""
        runtime = runtime.for_work(heavy=bool(self.encoders))
        reader = self._reader(folds.inputs, runtime)
        # The outcome heads can learn on top of this network only from rows that gave it no gradient.
        hold_out_labeled = folds.role == "propensity" and folds.labeled.mean() <= 0.5
        trainer = self._trainer(reader, folds.inputs, runtime)
        n_folds = len(folds.train)
        graphs, described = self._graphs(reader, trainer.rows, folds, runtime)
        networks = []
        stacks = []
        sums = np.zeros((n_classes - 1, 3))
        for fold in range(n_folds):
            portion = runtime.portion(fold / n_folds, (fold + 1) / n_folds).named(f"fold{fold}")
            fold_trainer = replace(trainer, runtime=portion)
            network, stack = fold_trainer.pretrained(folds, fold, n_classes, hold_out_labeled, described)
            networks.append(network)
            stacks.append(stack)
            sums += fold_trainer.neighbour_sums(folds, fold, network, stack, described)
        return StackedClassifier(reader, networks, hold_out_labeled, graphs, stacks, missed_variance(sums))

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        """For each fold, stack the networks and the graphs, and train each arm's head on their predictions."""
        from torchss.learners.deep.folds import stacked_means

        head_accelerator = runtime.accelerator
        runtime = runtime.for_work(heavy=bool(self.encoders))
        device = runtime.network_device
        labeled = outcomes.labeled
        source = outcomes.pretrained
        classifier = None
        if isinstance(source, StackedClassifier) and source.held_out_labeled:
            classifier = source
        reader = classifier.reader if classifier else self._reader(labeled.inputs, runtime)
        trainer = self._trainer(reader, labeled.inputs, runtime)
        if classifier:
            graphs = classifier.graphs
            described = Described.of(trainer.rows, len(reader.columns), graphs, device)
        else:
            graphs, described = self._graphs(reader, trainer.rows, labeled, runtime)
        columns = tabular_columns(labeled.inputs, self.raw_columns)
        n_folds = len(labeled.train)
        networks = []
        mean_scores = []
        heads: list[list[Any]] = []  # by fold, then by arm
        for fold, seen in enumerate(labeled.train):
            portion = runtime.portion(fold / n_folds, (fold + 1) / n_folds).named(f"fold{fold}")
            training = described[seen]
            if classifier:
                pretrained = classifier.pretrained[fold]
                scores, units = fold_scores(pretrained, classifier.stacks[fold], training, device)
                trained = OutcomeNetworks([pretrained.network], [pretrained.curve])
            else:
                fold_trainer = replace(trainer, runtime=portion.portion(0, 0))
                trained, network_means = fold_trainer.outcome_networks(outcomes, fold)
                scores = arm_scores(network_means)
                units = scores[:, :0]
            mean_score, means = stacked_means(outcomes, fold, [scores, *training.blocks, units])
            mean_scores.append(mean_score)
            inputs = stacked_inputs(labeled.x[seen][:, columns], scores, means, classifier is not None)
            rows = replace(labeled.select(seen), inputs=inputs, train=np.ones((1, len(inputs)), dtype=bool))
            # No emphasis by the propensity: that of the other folds was trained on this fold's treatments.
            one_fold = OutcomeFolds(rows, outcomes.arm[seen], outcomes.n_arms, np.ones(len(inputs)), inputs.x)
            networks.append(trained)
            heads.append(_HEAD.fit_outcome(one_fold, replace(portion, accelerator=head_accelerator)))
        representation = StackedRepresentation(
            reader, columns, [], networks, outcomes.n_arms, graphs, classifier, mean_scores
        )
        return [
            DeepOutcome(torch.cat([head.nodes for head in arm]), representation, list(arm))
            for arm in zip(*heads, strict=True)
        ]

    def _graphs(
        self, reader: Reader, rows: NetworkRows, folds: TrainingFolds, runtime: Runtime
    ) -> tuple[list[Graph], Described]:
        """A graph for each view, from the cells alone, and the rows as they describe them."""
        from torchss.learners.deep.training import seeded

        random = np.random.default_rng(folds.seed)
        views: list[tuple[View | None, list[str]]] = []  # each with the columns that it shows
        if reader.frozen:
            views.append((FrozenView(len(reader.columns)), [encoder.name for encoder in reader.frozen]))
        graphs = []
        # A copy, since sending a tensor to a spawned process moves its memory from under any view.
        blocks = [rows.numbers[:, : len(reader.columns)].numpy().copy()]
        with seeded(folds.seed, runtime):
            for name, cells in rows.cells.items():
                batch = cells[random.permutation(len(cells))[: self.batch_size]]
                views.append((self._initial_view(name, batch, examples_of(cells)), [name]))
                views.append((PatchView.fit(name, cells, random), [name]))
            for view, names in views:
                if view is None:
                    continue
                # The leading directions of a text's embedding are its topics, which whitening would blur.
                whiten = any(folds.inputs.raw[name].dtype != object for name in names)
                if fitted := Graph.fit(view, rows, whiten, random, runtime.network_device):
                    graphs.append(fitted[0])
                    blocks += fitted[1]
        return graphs, Described(rows, blocks)

    def _initial_view(self, name: str, batch: np.ndarray, examples: np.ndarray) -> InitialView:
        """Several copies of an encoder that is small and drawn at random, and otherwise one, which all roles share."""
        if name in self._single_views:
            return self._single_views[name]
        first = FrozenEncoder(
            name, EncoderSource.of(self.encoders, name).untrained(), self.batch_size, examples
        )
        few = examples[: min(2, self.batch_size)]
        with torch.no_grad():
            output = encode(name, first.module, few, torch.device("cpu"))
        n_weights = sum(weight.numel() for weight in first.module.parameters())
        count = min(_COPIES, _MOST_COPIED_WEIGHTS // n_weights, _MOST_COPIED_UNITS // output.shape[1])
        if count > 1:
            modules = [build(self.encoders, name).cpu().eval() for _ in range(count)]
            with torch.no_grad():
                is_random = not torch.equal(encode(name, modules[0], few, output.device), output)
            if is_random:
                for module in modules:
                    set_batch_statistics(name, module, batch, examples)
                copies = [FrozenEncoder(name, each, self.batch_size, examples) for each in modules]
                return InitialView(copies, self.batch_size)
        self._single_views[name] = InitialView([first], self.batch_size)
        return self._single_views[name]

    @cached_property
    def _single_views(self) -> dict[str, InitialView]:
        return {}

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
        for encoder in self._frozen:
            encoder.n_threads = n_threads(runtime)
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
