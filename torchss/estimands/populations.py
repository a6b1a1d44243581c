"""The treated and the untreated, as populations that an estimand can be about."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, cast

from torchss.errors import Finding, require_choice
from torchss.estimands.base import Estimand
from torchss.estimands.description import Flag, Population

if TYPE_CHECKING:
    from torchss.estimands.columns import Columns

TREATED = Population(
    "among_treated",
    "Population: those who received the treated arm of {treatment}, labeled or not{weights:weighted}.",
    in_question=", among the treated",
    in_answer=" among those who received {arm}",
)
UNTREATED = Population(
    "among_untreated",
    "Population: those who received the control arm of {treatment}, labeled or not{weights:weighted}.",
    in_question=", among the untreated",
    in_answer=" among those who received {control}",
)
AMONG = Flag("among", str, "WHOM", "everyone, treated or control", default="everyone")


class InPopulation(Estimand):
    """An estimand whose population is an argument."""

    def __init__(self, among: str = "everyone") -> None:
        require_choice("among", among, ("everyone", "treated", "control"))
        if among != "everyone":  # the default stays out of the repr
            self.among = cast("Literal['treated', 'control']", among)

    @property
    def needs_treatment(self) -> bool:  # type: ignore[override]
        return self.among != "everyone"

    def population(self, columns: Columns) -> Finding:
        if self.among == "everyone":
            return super().population(columns)
        return (TREATED if self.among == "treated" else UNTREATED).note()
