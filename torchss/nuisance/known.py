"""A propensity that the user knows, as in a trial."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from torchss.data.arms import find_arm
from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import InputError
from torchss.learners.models import DeviceInputs
from torchss.runtime.devices import as_tensor

SUM_TOLERANCE = 0.01  # lets thirds be written as 0.33


@dataclass(frozen=True)
class KnownPropensity:
    """For each arm, a number or the index of a user's column. Control gets the rest if it has neither."""

    sources: list[float | int | None]

    n_folds = 1
    n_rows = 0
    saw_labeled = False

    def values(self, rows: Rows) -> np.ndarray:
        given = [
            rows.known_propensity[:, source] if isinstance(source, int) else np.full(len(rows), source or 0.0)
            for source in self.sources
        ]
        if self.sources[0] is None:
            given[0] = 1 - np.sum(given, axis=0)
        return np.column_stack(given)

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        return as_tensor(self.values(rows), inputs.device)

    def training_curves(self) -> None:
        return None


def known_propensities(model: Any) -> dict[Hashable, float | str] | None:
    """Known values by arm, where the key None stands for the one treated arm."""
    if not isinstance(model, Real | str | Mapping):
        return None
    known = dict(model) if isinstance(model, Mapping) else {None: model}
    for source in known.values():
        if not isinstance(source, str) and not (isinstance(source, Real) and 0 < float(source) < 1):
            raise InputError(
                f"A known propensity must lie strictly between 0 and 1, or name a column: {source!r}."
            )
    return {level: source if isinstance(source, str) else float(source) for level, source in known.items()}


def bind_known(known: dict[Hashable, float | str], study: Study) -> KnownPropensity:
    sources: list[float | int | None] = [None] * len(study.arms)
    columns = iter(range(len(known)))
    for level, source in known.items():
        arm = 1 if level is None else find_arm(study.arms, level, "propensity_model's key")
        sources[arm] = next(columns) if isinstance(source, str) else source
    if None in sources[1:]:
        raise InputError(
            f"Give a known propensity for each treated arm, as in {dict.fromkeys(study.arms[1:], 0.25)}."
        )
    bound = KnownPropensity(sources)
    values = bound.values(study.labeled)
    if values.min() < -1e-6 or not np.allclose(values.sum(axis=1), 1, atol=SUM_TOLERANCE):
        raise InputError("The known propensities of the arms do not add up to 1 on every row. Correct them.")
    return bound
