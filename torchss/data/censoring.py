"""Censoring: what the status of a follow-up time means, and the horizon up to which it is analysed.

A censored outcome has two columns in `Rows.outcome`: the time as it was given, and one of the statuses below.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from torchss.data.rows import Rows

CENSORED = 0
EVENT = 1
COMPETING = 2
FEWEST_EVENTS = 5  # the usual rule for a normal approximation to a count


@dataclass(frozen=True)
class Censoring:
    """The horizon, and the values of the status column as the user knows them."""

    horizon: float
    event: Hashable
    censored: list[Hashable]  # empty if no labeled row was censored
    competing: list[Hashable]

    @property
    def has_competing_events(self) -> bool:
        return bool(self.competing)

    def has_event(self, rows: Rows) -> np.ndarray:
        """(rows,) whether the event was seen by the horizon."""
        return (rows.outcome[:, 1] == EVENT) & (rows.y <= self.horizon)

    def counts(self, rows: Rows) -> dict[str, int]:
        """How the follow-up of these labeled rows ended, whether before the horizon or after it."""
        status = rows.outcome[:, 1]
        return {
            "n_events": int((status == EVENT).sum()),
            "n_competing": int((status == COMPETING).sum()),
            "n_censored": int((status == CENSORED).sum()),
            "n_events_by_horizon": int(self.has_event(rows).sum()),
        }
