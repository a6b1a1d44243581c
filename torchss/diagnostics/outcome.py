"""Whether the outcome model does better than none."""

from collections.abc import Iterator

import numpy as np

from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, doubt, fact
from torchss.nuisance.levels import sum_p_value

_LOWEST_R_SQUARED = -0.5  # in any arm: too costly to wait for a test
_LARGEST_LOSS = 0.1  # of precision over all arms, as if a tenth of the labels were thrown away
_LOSS_LEVEL = 0.05  # lax, since a useful model is far from this null and is never flagged


def outcome_fit(evidence: Evidence) -> Iterator[Finding]:
    yield fact("outcome_fit", r_squared=evidence.by_arm(evidence.r_squared))
    if (evidence.r_squared < _LOWEST_R_SQUARED).any() or _loses_to_a_constant(evidence):
        yield doubt("poor_outcome_model", r_squared=evidence.by_arm(evidence.r_squared))


def _loses_to_a_constant(evidence: Evidence) -> bool:
    """A paired test of squared errors against each arm's leave-one-out mean, weighted as in the variance."""
    labeled, counts = evidence.study.labeled, evidence.members.sum(axis=0)
    weight = evidence.arm_weights.sum(axis=1)
    deviations = (labeled.y - (labeled.y @ evidence.arm_weights)[labeled.arm]) * (counts / (counts - 1))[
        labeled.arm
    ]
    constant = np.square(weight * deviations)
    excess = np.square(weight * evidence.residuals) - constant
    return (
        excess.sum() > _LARGEST_LOSS * constant.sum()
        and sum_p_value(excess, labeled.cluster, 0) < _LOSS_LEVEL
    )
