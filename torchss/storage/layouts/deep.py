"""The saved layouts of Deep's models.

A file holds the networks' weights and none of their code, so reading it takes the user's encoder factories.
It also holds a probe for each encoder: a few cells and their embeddings, which the rebuilt encoder must reproduce.
"""

from collections import OrderedDict
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchss.errors import InputError
from torchss.learners.deep.copying import copied
from torchss.learners.deep.draws import seeded_draws
from torchss.learners.deep.encoders import CPU, FrozenEncoder, Reader, embed, is_on
from torchss.learners.deep.models import (
    DeepClassifier,
    DeepOutcome,
    OutcomeNetworks,
    PretrainedNetwork,
    Representation,
)
from torchss.learners.deep.network import DeepNetwork
from torchss.learners.deep.weights import Change, Factories, Start, build
from torchss.storage.layouts.layout import Layout, by_fields

# Another processor rounds differently, by far less than these shares of the embeddings' spread and size.
_SPREAD_TOLERANCE = 0.02
_SIZE_TOLERANCE = 1e-4


def layouts(factories: Factories) -> list[Layout]:
    """The layouts, whose readers build each encoder from these factories before they load its weights."""

    @cache
    def template(name: str) -> nn.Module:
        if name not in factories:
            raise InputError(
                f"This fit has an encoder for {name!r}, and the file holds only its weights. Give the function "
                f"that builds it: torchss.load(path, encoders={{{name!r}: make_encoder}}) (--encoders)."
            )
        with seeded_draws(0):  # as at the fit of a frozen encoder
            return build(factories, name)

    def read_network(
        names: list[str],
        n_inputs: int,
        n_outputs: int,
        weights: dict[str, Tensor],
        changes: dict[str, Change],
        shared: list[str],
        batch_size: int,
        probes: dict[str, Any],
    ) -> DeepNetwork:
        encoders = {name: copied(template(name)) for name in names}
        with seeded_draws(0):  # new layers draw from the global generator
            network = DeepNetwork(encoders, n_inputs, n_outputs, batch_size).float()
        _load(network, weights, names)
        network.start = Start({name: weights[name] for name in shared}, frozenset(changes))
        network.changes = changes
        for name in changes:
            network.get_parameter(name).requires_grad_(False)
        network.finish()
        network.examples = {name: probe["cells"] for name, probe in probes.items()}
        for name, encoder in network.encoders.items():
            _verify(name, encoder, probes.get(name), batch_size)
        return network

    def read_frozen(name: str, weights: dict[str, Tensor], batch_size: int, probe: Any) -> FrozenEncoder:
        encoder = FrozenEncoder(name, copied(template(name)), batch_size)
        for weight in encoder.module.parameters():
            if type(weight) is nn.Parameter:
                weight.requires_grad_(
                    False
                )  # so that it takes the saved tensor itself, which networks may share
        _load(encoder.module.cpu(), weights, [name])
        _verify(name, encoder.module, probe, batch_size)
        encoder.examples = probe and probe["cells"]
        return encoder

    return [
        Layout("deep_network", DeepNetwork, _write_network, read_network),
        Layout("frozen_encoder", FrozenEncoder, _write_frozen, read_frozen),
        by_fields("deep_change", Change, "rows levels step"),
        by_fields("deep_reader", Reader, "columns frozen trained center scale"),
        by_fields("deep_teacher", PretrainedNetwork, "network calibration curve"),
        by_fields(
            "deep_classifier",
            DeepClassifier,
            "reader",
            teachers="pretrained",
            spared_labeled="held_out_labeled",
        ),
        by_fields("deep_outcome_networks", OutcomeNetworks, "networks curves"),
        by_fields(
            "deep_representation", Representation, "reader columns outcomes n_arms", teachers="pretrained"
        ),
        by_fields("deep_outcome", DeepOutcome, "nodes representation heads"),
    ]


def _write_network(network: DeepNetwork) -> dict[str, Any]:
    probes = {
        name: _probe(name, encoder, network.examples[name], network.batch_size)
        for name, encoder in network.encoders.items()
        if name in network.examples
    }
    return {
        "names": network.names,
        "n_inputs": network.n_inputs,
        "n_outputs": network.head.out_features,
        "weights": _weights(network),
        "changes": network.changes,
        "shared": list(network.start.weights),
        "batch_size": network.batch_size,
        "probes": probes,
    }


def _write_frozen(encoder: FrozenEncoder) -> dict[str, Any]:
    probe = None
    if encoder.examples is not None:
        probe = _probe(encoder.name, encoder.module, encoder.examples, encoder.batch_size)
    return {
        "name": encoder.name,
        "weights": _weights(encoder.module),
        "batch_size": encoder.batch_size,
        "probe": probe,
    }


def _is_stored(value: Any) -> bool:
    """Quantized weights and other packed state are left to the factory, and the probe vouches for them."""
    return isinstance(value, Tensor) and not value.is_quantized


def _weights(module: nn.Module) -> dict[str, Tensor]:
    return {
        name: value.float() if value.dtype == torch.bfloat16 else value
        for name, value in module.state_dict(keep_vars=True).items()
        if _is_stored(value)
    }


def _probe(name: str, encoder: nn.Module, cells: np.ndarray, batch_size: int) -> dict[str, Any]:
    """The cells, and their embeddings on the CPU unless the encoder cannot repeat those there."""
    try:
        on_cpu = encoder if is_on(encoder, CPU) else copied(encoder).cpu()
        embeddings = embed(name, on_cpu, cells, batch_size)
        is_repeatable = _agree(embed(name, on_cpu, cells, batch_size), embeddings)
    except InputError:  # its files may be gone by now, which must not cost the user the fit
        return {"cells": cells, "embeddings": None}
    return {"cells": cells, "embeddings": embeddings if is_repeatable else None}


def _verify(name: str, encoder: nn.Module, probe: dict[str, Any] | None, batch_size: int) -> None:
    if probe is None or probe["embeddings"] is None:
        return
    if not _agree(embed(name, encoder, probe["cells"], batch_size), probe["embeddings"]):
        raise InputError(
            f"The encoder given for {name!r} takes the saved weights, but computes other embeddings than it did "
            "at the fit. Give the function that the fit was made with, and the same vocabulary, preprocessing "
            "and files."
        )


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    spread = np.linalg.norm(expected - expected.mean(axis=0))
    tolerance = _SPREAD_TOLERANCE * spread + _SIZE_TOLERANCE * np.linalg.norm(expected)
    return found.shape == expected.shape and bool(np.linalg.norm(found - expected) <= tolerance)


@torch.no_grad()
def _load(module: nn.Module, weights: dict[str, Tensor], names: list[str]) -> None:
    """Give a copy of the user's module the saved weights. `names` are its encoders, for the error message."""
    present = module.state_dict(keep_vars=True)
    state: Any = OrderedDict((name, value) for name, value in present.items() if not _is_stored(value))
    state._metadata = getattr(present, "_metadata", None)  # the versions by which layers read their state
    for name, value in weights.items():
        target = present.get(name)
        state[name] = value.to(target.dtype) if isinstance(target, Tensor) else value
        # A frozen weight's memory may be the user's, so it is replaced before anything is written to it.
        if type(target) is nn.Parameter and not target.requires_grad and target.shape == value.shape:
            target.data = state[name].detach()
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        raise InputError(
            f"The saved weights do not fit the encoders given for {names}: {' '.join(str(error).split())} "
            "Give the functions that the fit was made with."
        ) from None
    module.eval()
