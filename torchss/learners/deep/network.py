"""Deep's network, which is the user's encoders, a trunk and a head, and its training objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, huber_loss

from torchss.errors import Finding
from torchss.learners.deep.cache import RowCache
from torchss.learners.deep.cells import Batch, ahead, batches, encoded, examples_of, prepared
from torchss.learners.deep.copying import copied
from torchss.learners.deep.draws import seeded_draws
from torchss.learners.deep.encoders import CPU, NetworkRows, embed, encode, is_on
from torchss.learners.deep.weights import Change, EncoderSource, Factories, Start, build

WIDTH = 64  # of the trunk, which only has to mix what the encoders found with a few dozen columns
_DROPOUT = 0.1
_CACHED_BYTES = 100_000_000  # of one network's outputs; rows past that are encoded once in each pass
_TABULAR_ROWS = 1024  # predicted at a time by a network that has no encoder to bound
_HUBER = 3.0  # standard deviations. These outputs are only features, so robustness costs no bias.


@dataclass(frozen=True)
class NetworkBatch:
    """Rows whose cells are ready for the encoders."""

    numbers: Tensor
    cells: dict[str, Batch]


class DeepNetwork(nn.Module):
    """Encoders, a trunk and a head. The head reads the trunk's inputs too, so a linear effect needs no hidden unit.

    A finished network rests on the CPU and is packed: its frozen and pretrained weights are the one copy that all
    folds share, and `changes` holds what fine-tuning added to them.
    """

    def __init__(
        self, encoders: Mapping[str, nn.Module], n_inputs: int, n_outputs: int, batch_size: int = 64
    ) -> None:
        super().__init__()
        self.names = list(encoders)
        self.n_inputs = n_inputs
        self.parts = nn.ModuleList(encoders.values())  # a ModuleDict would refuse names with a dot
        self.trunk = nn.Sequential(
            nn.Linear(n_inputs, WIDTH), nn.SiLU(), nn.Dropout(_DROPOUT), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        )
        self.head = nn.Linear(n_inputs + WIDTH, n_outputs)
        self._set_defaults()
        self.batch_size = batch_size

    def _set_defaults(self) -> None:
        self.batch_size = 64
        self.n_threads = 1  # that prepare cells
        self.examples: dict[str, np.ndarray] = {}  # a few cells for each encoder
        self.start = Start()
        self.changes: dict[str, Change] = {}
        self.findings: list[Finding] = []  # what its training found
        self.is_finished = False
        self._caches: dict[bool, RowCache] = {}  # of the representation, and of the outputs

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set_defaults()  # for the pickles of earlier releases
        super().__setstate__(state)

    @property
    def encoders(self) -> dict[str, nn.Module]:
        return dict(zip(self.names, self.unpacked().parts, strict=True))

    def pretrained_weights(self) -> dict[str, Tensor]:
        """The starting values of the weights that are fine-tuned, by name."""
        return {name: self.start.weights[name] for name in self.start.pretrained}

    def finish(self) -> None:
        """Drop the gradients, leave the device and pack the weights."""
        self.zero_grad(set_to_none=True)
        self.cpu().eval()
        for name, weight in self.named_parameters():
            if name in self.start.pretrained and name not in self.changes:
                self.changes[name] = Change.between(self.start.weights[name], weight)
                weight.requires_grad_(False)
            if name in self.start.weights:
                weight.data = self.start.weights[name]
        self.is_finished = True

    def reopen(self) -> None:
        """Undo `finish`, so that the network can train again."""
        for name, change in self.changes.items():
            weight = self.get_parameter(name)
            weight.data = change.added_to(self.start.weights[name]).to(weight.device)
            weight.requires_grad_(True)
        self.changes = {}
        self._caches = {}
        self.is_finished = False

    def unpacked(self) -> "DeepNetwork":
        """The network with its fine-tuned weights in place, which is a copy if it is packed."""
        if not self.changes:
            return self
        network = copied(self)
        network.reopen()
        return network

    def prepare(self, rows: NetworkRows) -> NetworkBatch:
        """The part of the work that needs no device, and that a thread may do ahead."""
        cells = {
            name: prepared(name, part, rows.cells[name][:], self.examples.get(name))
            for name, part in zip(self.names, self.parts, strict=True)
        }
        return NetworkBatch(rows.numbers, cells)

    def represent(self, rows: NetworkRows | NetworkBatch) -> Tensor:
        """(rows, n_inputs + WIDTH)."""
        batch = rows if isinstance(rows, NetworkBatch) else self.prepare(rows)
        device = self.head.weight.device
        embeddings = [encoded(name, part, batch.cells[name], device) for name, part in self.encoders.items()]
        inputs = torch.cat([batch.numbers.to(device), *embeddings], dim=1)
        return torch.cat([inputs, self.trunk(inputs).float()], dim=1)

    def forward(self, rows: NetworkRows | NetworkBatch) -> Tensor:
        return self.head(self.represent(rows)).float()

    def predict(
        self, rows: NetworkRows, represent: bool = False, device: torch.device | None = None
    ) -> Tensor:
        """On the CPU, computed in batches on the device. A finished network encodes no row twice."""
        device = device or self.head.weight.device
        if not self.is_finished or not self.names:
            return self._computed(rows, represent, device)
        cache = self._caches.setdefault(represent, RowCache(_CACHED_BYTES))
        return torch.as_tensor(
            cache(rows.keys(), lambda new: self._computed(rows[new], represent, device).numpy())
        )

    @torch.no_grad()
    def _computed(self, rows: NetworkRows, represent: bool, device: torch.device) -> Tensor:
        network = self.unpacked()
        if not is_on(network, device):
            network = (copied(self) if network is self else network).to(device)
        compute = network.eval().represent if represent else network.eval()
        chunks = batches(np.arange(len(rows)), self.batch_size if self.names else _TABULAR_ROWS)
        pending = ahead(lambda chunk: network.prepare(rows[chunk]), chunks, self.n_threads)
        with seeded_draws(0):  # an encoder may draw even when it does not train
            return torch.cat([compute(batch).cpu() for batch in pending])

    def example_embeddings(self) -> dict[str, np.ndarray]:
        """What each encoder makes of its examples."""
        device = self.head.weight.device
        return {
            name: embed(name, encoder, self.examples[name], self.batch_size, device)
            for name, encoder in self.encoders.items()
            if name in self.examples
        }


def new_network(factories: Factories, rows: NetworkRows, n_outputs: int, batch_size: int) -> DeepNetwork:
    """An untrained network for these rows."""
    starts = [EncoderSource.of(factories, name).start for name in rows.cells]
    encoders = {name: build(factories, name).cpu().float() for name in rows.cells}
    examples = {name: examples_of(cells) for name, cells in rows.cells.items()}
    # Lazy layers get their shapes here, and their weights from the seed of this training.
    n_inputs = rows.numbers.shape[1]
    with torch.no_grad():
        for name, encoder in encoders.items():
            n_inputs += encode(name, encoder.eval(), examples[name][: min(2, batch_size)], CPU).shape[1]
    network = DeepNetwork(encoders, n_inputs, n_outputs, batch_size).float()
    network.examples = examples
    network.start = _joint_start(network, starts)
    return network


def _joint_start(network: DeepNetwork, starts: list[Start]) -> Start:
    """The encoders' starting weights under the network's names for them."""
    present = dict(network.named_parameters())
    weights = {}
    pretrained = set()
    for index, start in enumerate(starts):
        for name, value in start.weights.items():
            full_name = f"parts.{index}.{name}"
            if full_name in present and torch.equal(present[full_name], value):
                weights[full_name] = value
                if name in start.pretrained:
                    pretrained.add(full_name)
    return Start(weights, frozenset(pretrained))


def training_warnings(networks: Sequence[DeepNetwork]) -> list[Finding]:
    """What the training of one role's networks found, with each kind said once."""
    findings = [finding for network in networks for finding in network.findings]
    # By chance one network may find nothing to learn, so a note has to hold for all.
    said = [each for each in findings if each.warns or findings.count(each) == len(networks)]
    return list({finding.code: finding for finding in said}.values())


class Objective(Protocol):
    """What a network is trained to predict. Calling it gives a loss for each row from the network's outputs."""

    @property
    def n_outputs(self) -> int: ...

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor: ...


@dataclass(frozen=True)
class ByArm:
    """Standardized values that depend on the arm. The outputs are a shared part, then each arm's difference."""

    values: Tensor  # (rows, q)
    arm: Tensor
    n_arms: int

    @property
    def n_outputs(self) -> int:
        return (1 + self.n_arms) * self.values.shape[1]

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor:
        means = arm_means(output, self.n_arms)
        arm = self.arm[rows].to(output.device)
        received = means[torch.arange(len(arm), device=output.device), arm]
        target = self.values[rows].to(output.device)
        return huber_loss(received, target, reduction="none", delta=_HUBER).mean(1)


def arm_means(output: Tensor, n_arms: int) -> Tensor:
    """(rows, arms, q). The differences are halved, so that the shared part learns faster."""
    shared, differences = output.unflatten(1, (1 + n_arms, -1)).split([1, n_arms], dim=1)
    return shared + differences / 2


@dataclass(frozen=True)
class Classes:
    """A logit for each class, then the outputs of any surrogates."""

    classes: Tensor
    n_classes: int
    surrogates: ByArm | None

    @property
    def n_outputs(self) -> int:
        return self.n_classes + (self.surrogates.n_outputs if self.surrogates else 0)

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor:
        logits = output[:, : self.n_classes]
        rest = output[:, self.n_classes :]
        loss = cross_entropy(logits, self.classes[rows].to(output.device), reduction="none")
        return loss + self.surrogates(rest, rows) if self.surrogates else loss


def standardized(values: np.ndarray, seen: np.ndarray) -> Tensor:
    """By the rows that may be seen. The others become zero, so that nothing of them can leak."""
    center = values[seen].mean(axis=0)
    spread = values[seen].std(axis=0)
    z = (values - center) / np.where(spread > 0, spread, 1)
    return torch.as_tensor(np.where(seen[:, None], z, 0), dtype=torch.float32)
