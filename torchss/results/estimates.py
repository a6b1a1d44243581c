"""Named estimates with their uncertainty, and what they are estimates of."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchss.errors import Finding
from torchss.inference.joint import Joint
from torchss.results import intervals


@dataclass(frozen=True)
class Subject:
    estimand: str  # the name of its class
    outcome: str
    treatment: str | None
    arms: tuple[Hashable, ...]  # one for a potential outcome; for an effect the control, then the others
    curve: tuple[str, np.ndarray] | None
    log_scale: bool = False
    labeled_only: bool = False


@dataclass(frozen=True, eq=False)
class Estimates:
    names: tuple[str, ...]
    joint: Joint
    subject: Subject
    arms: dict[Hashable, "Estimates"]
    labeled_only: "Estimates | None"
    n_labeled: int
    n_unlabeled: int
    findings: tuple[Finding, ...]

    def limits(self, level: float = 0.95, simultaneous: bool = False) -> np.ndarray:
        z = intervals.critical_value(level)
        if simultaneous and len(self.names) > 1:
            bonferroni = norm.isf((1 - level) / 2 / len(self.names))
            z = float(np.clip(np.quantile(self._largest_errors, level), z, bonferroni))
        return intervals.limits(self.joint, z)

    def frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        lower, upper = self.limits(level, simultaneous).T
        columns = {
            "estimate": self.joint.theta,
            "std_error": self.joint.error,
            "ci_lower": lower,
            "ci_upper": upper,
            "p_value": 2 * norm.sf(intervals.z_scores(self.joint)),
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="name"))

    @cached_property
    def _largest_errors(self) -> np.ndarray:
        return intervals.largest_errors(self.joint)
