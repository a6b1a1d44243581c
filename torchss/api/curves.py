"""The whole curves of a censored time, which `Result.plot` and the report draw whichever times were asked for."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchss.api.contents import Contents
from torchss.display.at_risk import AtRisk
from torchss.estimands.survival import time_curve
from torchss.inference.estimation import solve_estimands
from torchss.results.effects import Effects
from torchss.results.estimates import Estimates
from torchss.runtime.execution import with_autograd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_TIMES = 20  # a result with so many is a curve as it stands


@with_autograd
def estimate_curves(
    contents: Contents,
    kind: str,
    times: np.ndarray,
    among: str = "everyone",
    steps: int | None = None,
    paper_variance: bool = False,
) -> Estimates:
    """Each arm's "survival" or "incidence" at these times, with the crude estimate."""
    estimand = time_curve(kind, times.tolist(), among)
    (solution,) = solve_estimands(
        [estimand], contents.splits, None, steps, paper_variance, contents.settings, contents.runtime
    )
    effects = Effects(solution, contents.study, (), paper_variance)
    return replace(effects.estimates(), crude=effects.crude(contents.evidence(0).base_weight))


class Curves:
    """Draws the curves that a result is a few points of. Once pickled it has no fit, and joins those points."""

    def __init__(self, contents: Contents, among: str, steps: int | None, paper_variance: bool) -> None:
        self.contents: Contents | None = contents
        self.at_risk = AtRisk.of(contents.study)
        self.among = among
        self.steps = steps
        self.paper_variance = paper_variance

    def __deepcopy__(self, memo: dict[int, Any]) -> "Curves":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"contents": None}

    def plot(self, result: Estimates, level: float, simultaneous: bool) -> "Figure":
        from torchss.display.curves import CurvePlot

        subject = result.subject
        assert subject.curve is not None and subject.measure.time_curve is not None
        _, asked = subject.curve
        if len(asked) >= _ENOUGH_TIMES:
            return CurvePlot(result, subject.arms, self.at_risk, level, simultaneous).figure()
        if self.contents is not None:
            times = np.union1d(self.at_risk.fine_times, asked)
            result = estimate_curves(
                self.contents, subject.measure.time_curve, times, self.among, self.steps, self.paper_variance
            )
            if subject.labeled_only:
                result = result.labeled_only or result
        return CurvePlot(result, subject.arms, self.at_risk, level, simultaneous, asked.tolist()).figure()
