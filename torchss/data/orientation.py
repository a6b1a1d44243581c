"""Orientation: which of a column's two values counts as 1.

The value that counts as 0 is the one that would be a treatment's control, so one set of rules serves an outcome, an
uptake and a covariate alike. The model matrix keeps its levels in sorted order, which no learner minds, and an
estimand turns a column round where it has to.
"""

from collections.abc import Hashable, Sequence

from torchss.data.arms import CodedLabel, as_code, as_level, coded_label, infer_control
from torchss.data.covariates import Covariate
from torchss.data.ingest.parser import Parser


def infer_one(values: Sequence[Hashable], declared: Sequence[str] | None) -> tuple[int, bool]:
    """Which of two values counts as 1, and whether that is more than a guess.

    Surveys code an event as 1 and its absence as 2 about as often as the reverse. So value labels on such codes
    must show their meaning by their words.
    """
    codes = [value.code for value in values if isinstance(value, CodedLabel)]
    if codes and 0 not in codes:
        values = [str(value) for value in values]
    ordered, control, is_sure = infer_control(values, declared)
    return 1 - list(values).index(ordered[control]), is_sure


def coded_levels(covariate: Covariate, parser: Parser) -> list[Hashable]:
    """A category's levels as the user knows them: numbers as numbers, and value labels with their codes."""
    codes: dict[str, float | str] = {}
    for entry in parser.fields:
        if entry.name == covariate.name and entry.spelling is not None:
            codes = {text.casefold(): as_code(code) for code, text in entry.spelling.labels.items()}
    return [
        coded_label(level, codes[level.casefold()]) if level.casefold() in codes else as_level(level)
        for level in covariate.levels or []
    ]
