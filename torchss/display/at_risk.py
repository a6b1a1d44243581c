"""The numbers at risk, at round times that depend on the horizon alone and so give away no row's own time."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from torchss.data.study import Study

_MOST_STEPS = 7  # between round times; more columns of counts would run together
_ROUND_STEPS = np.array([1, 2, 2.5, 3, 5, 10])  # times a power of ten
_POINTS_PER_STEP = 6  # of a curve, which then looks smooth; each is a component of ψ


@dataclass(frozen=True)
class AtRisk:
    """How many labeled rows of each arm were still under observation, and free of any event, just before each time."""

    times: np.ndarray  # from 0 to the horizon
    counts: dict[Hashable, np.ndarray]

    @staticmethod
    def of(study: Study) -> "AtRisk":
        assert study.censoring is not None
        times = _round_times(study.censoring.horizon)
        rows = study.labeled
        counts = {
            level: (rows.y[rows.arm == arm, None] >= times).sum(axis=0)
            for arm, level in enumerate(study.arms)
        }
        return AtRisk(times, counts)

    @property
    def fine_times(self) -> np.ndarray:
        """Times after 0 at which to estimate a curve. They include the round ones."""
        steps = np.linspace(self.times[:-1], self.times[1:], _POINTS_PER_STEP + 1)
        return np.unique(steps[1:])


def _round_times(horizon: float) -> np.ndarray:
    """Multiples of a round step and then the horizon, which replaces a multiple that is too close to it."""
    least = horizon / _MOST_STEPS
    steps = _ROUND_STEPS * 10 ** np.floor(np.log10(least))
    step = steps[steps >= least][0]
    multiples = [
        float(f"{count * step:.6g}") for count in range(round(horizon / step))
    ]  # 0.3, not 0.30000000000000004
    return np.array([*multiples, horizon])
