"""The saved layouts of Deep's models.

A file holds the networks' weights and none of their code, so reading it takes the user's encoder factories.
"""

import copy
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from torchss.errors import InputError
from torchss.learners.deep.encoders import Factories, FrozenEncoder, Reader, build, copied
from torchss.learners.deep.models import (
    DeepClassifier,
    DeepOutcome,
    OutcomeNetworks,
    PretrainedNetwork,
    Representation,
)
from torchss.learners.deep.network import DeepNetwork
from torchss.storage.layouts.layout import Layout, by_fields


def layouts(factories: Factories) -> list[Layout]:
    """The layouts, whose readers build each encoder from these factories before they load its weights."""

    @cache
    def template(name: str) -> nn.Module:
        if name not in factories:
            raise InputError(
                f"This fit has an encoder for {name!r}, and the file holds only its weights. Give the function "
                f"that builds it: torchss.load(path, encoders={{{name!r}: make_encoder}})."
            )
        return build(factories, name)

    def read_network(
        names: list[str], n_inputs: int, n_outputs: int, weights: dict[str, Tensor]
    ) -> DeepNetwork:
        with torch.random.fork_rng([]):  # new layers draw from the global generator
            network = DeepNetwork(
                {name: copied(template(name)) for name in names}, n_inputs, n_outputs
            ).float()
        return _loaded(network, weights, names)

    def read_frozen(name: str, weights: dict[str, Tensor]) -> FrozenEncoder:
        with torch.random.fork_rng([]):
            return FrozenEncoder(name, _loaded(copied(template(name)), weights, [name]))

    return [
        Layout("deep_network", DeepNetwork, _write_network, read_network),
        Layout(
            "frozen_encoder",
            FrozenEncoder,
            lambda e: {"name": e.name, "weights": _weights(e.module)},
            read_frozen,
        ),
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
    sizes = {"n_inputs": network.n_inputs, "n_outputs": network.head.out_features}
    return {"names": network.names, "weights": _weights(network)} | sizes


def _weights(module: nn.Module) -> dict[str, Tensor]:
    """The very objects, so that a frozen backbone that all folds share is stored once."""
    state = module.state_dict(keep_vars=True)
    return {
        name: value.float() if getattr(value, "dtype", None) == torch.bfloat16 else value
        for name, value in state.items()
    }


def _loaded(module: Any, weights: dict[str, Tensor], names: list[str]) -> Any:
    """The module with the saved weights, in evaluation mode. `names` are its encoders, for the error message."""
    present = module.state_dict(keep_vars=True)
    typed = {
        name: value.to(present[name].dtype) if isinstance(value, Tensor) and name in present else value
        for name, value in weights.items()
    }
    # Lazy layers take their shapes from the weights. Others are assigned, since a frozen one may be the user's.
    lazy = any(nn.parameter.is_lazy(value) for value in present.values())
    try:
        module = copy.deepcopy(module) if lazy else module
        module.load_state_dict(typed, assign=not lazy)
    except RuntimeError as error:
        raise InputError(
            f"The saved weights do not fit the encoders given for {names}: {' '.join(str(error).split())} "
            "Give the functions that the fit was made with."
        ) from None
    return module.eval()
