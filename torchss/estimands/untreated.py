"""The average treatment effect on the untreated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchss.errors import Finding
from torchss.estimands.description import Profile
from torchss.estimands.mean import Mean
from torchss.estimands.populations import UNTREATED

if TYPE_CHECKING:
    from torchss.estimands.columns import Columns


class ATU(Mean):
    """The average effect on the untreated, E[Y(1) − Y(0) | T = 0]: what extending the treatment to them would do.

    The treated arm's score is g = (1 − T) φ₁ + (R / ρ) T (π₀ / π₁) (ψ − φ₁), divided by P(T = 0), which mirrors
    that of :class:`ATT`. With several treated arms, each effect is among the controls. It assumes no unmeasured
    confounding, and that every control could have been treated.

    Example:
        >>> fit.estimate(torchss.ATU()).names
        ('ATU',)
    """

    profile = Profile("atu", "the average effect on the untreated", has_sensitivity_bounds=True)
    among = "control"
    needs_treatment = True

    def population(self, columns: Columns) -> Finding:
        return UNTREATED.note()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATU"]
