"""Encoders, a trunk and a head."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from torchss.learners.deep.encoders import encode
from torchss.learners.deep.reader import NetworkRows

WIDTH = 64  # of the trunk, which only has to mix what the encoders found with a few dozen columns
_DROPOUT = 0.1
_PREDICTED_ROWS = 256


class DeepNetwork(nn.Module):
    """The head reads the trunk's inputs too, so that a linear effect needs no hidden unit."""

    def __init__(self, encoders: Mapping[str, nn.Module], n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.names, self.n_inputs = list(encoders), n_inputs
        self.parts = nn.ModuleList(encoders.values())  # a ModuleDict would refuse names with a dot
        self.trunk = nn.Sequential(
            nn.Linear(n_inputs, WIDTH), nn.SiLU(), nn.Dropout(_DROPOUT), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        )
        self.head = nn.Linear(n_inputs + WIDTH, n_outputs)

    @property
    def encoders(self) -> dict[str, nn.Module]:
        return dict(zip(self.names, self.parts, strict=True))

    def represent(self, rows: NetworkRows) -> Tensor:
        """(rows, n_inputs + WIDTH)."""
        device = self.head.weight.device
        encoded = [encode(name, part, rows.cells[name], device) for name, part in self.encoders.items()]
        inputs = torch.cat([rows.numbers.to(device), *encoded], dim=1)
        return torch.cat([inputs, self.trunk(inputs).float()], dim=1)

    def forward(self, rows: NetworkRows) -> Tensor:
        return self.head(self.represent(rows)).float()

    @torch.no_grad()
    def predict(self, rows: NetworkRows, represent: bool = False) -> Tensor:
        """On the CPU, in chunks."""
        self.eval()
        chunks = np.array_split(np.arange(len(rows)), -(-len(rows) // _PREDICTED_ROWS))
        return torch.cat([(self.represent if represent else self)(rows[chunk]).cpu() for chunk in chunks])
