"""Results for programs and spreadsheets: plain values at full precision, and warnings with their codes.

The keys and column names here are what --json and --output promise to users' programs.
"""

import json
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchss.data.study import Study
from torchss.display.sentences import note_sentences, warning_sentences
from torchss.results.estimates import Estimates

# For a result on the log scale: each added column, and the column that it exponentiates.
_RATIOS = {"ratio": "estimate", "ratio_ci_lower": "ci_lower", "ratio_ci_upper": "ci_upper"}
Row = dict[str, Any]


@dataclass(frozen=True)
class Answers:
    """The results of one command, with the kind of interval that was asked for."""

    results: Sequence[tuple[str, Estimates]]  # each under the name that it was asked for by
    level: float
    simultaneous: bool
    event: Hashable = None  # the outcome's value that counts as 1, if it has a name

    def heading(self, study: Study) -> Row:
        """What all the results share: the study's size, its arms and the warnings."""
        arms = [] if study.roles.treatment is None else list(study.arms)
        return {
            "n_labeled": len(study.labeled),
            "n_unlabeled": study.unlabeled.n_rows,
            "outcome": study.roles.outcome,
            "event": study.outcome_values[1] if study.outcome_values else None,
            "treatment": study.roles.treatment,
            "expensive": study.roles.expensive,
            "control": arms[0] if arms else None,
            "arms": arms,
            "level": self.level,
            "warnings": self.warnings(),
            "notes": self.notes(),
        }

    def notes(self) -> list[dict[str, str]]:
        """Each distinct note once, such as which value of a column counts as 1."""
        findings = (finding for _, result in self.results for finding in result.findings)
        return [{"code": str(message.code), "message": message} for message in note_sentences(findings)]

    def warnings(self) -> list[dict[str, str]]:
        """Each distinct warning once, as its code and its message."""
        findings = (finding for _, result in self.results for finding in result.findings)
        return [{"code": str(message.code), "message": message} for message in warning_sentences(findings)]

    def rows(self) -> list[Row]:
        """One row for each component of each result."""
        return [row for estimand, result in self.results for row in self._rows(estimand, result)]

    def arm_rows(self) -> list[Row]:
        """Without p-values, since zero is no hypothesis about one arm."""
        return [
            {"arm": level} | {key: value for key, value in row.items() if key != "p_value"}
            for estimand, result in self.results
            for level, arm in result.arms.items()
            for row in self._rows(estimand, arm)
        ]

    def table(self) -> pd.DataFrame:
        """Each row says what it is about and carries its warnings, so that it can be copied out alone."""
        rows: list[Row] = []
        context: Row = {}
        for estimand, result in self.results:
            context = {
                "level": self.level,
                "simultaneous": self.simultaneous,
                "outcome": result.subject.outcome,
                "treatment": result.subject.treatment,
                "control": result.subject.arms[0],
                "warnings": " ".join(warning_sentences(result.findings)) or None,
                "event": self.event,
                "notes": " ".join(note_sentences(result.findings)) or None,
            }
            rows += [row | context for row in self._rows(estimand, result)]
        frame = pd.DataFrame(rows)
        return frame[[*frame.columns.drop(list(context)), *context]]

    def _rows(self, estimand: str, result: Estimates) -> Iterable[Row]:
        frame = result.frame(self.level, self.simultaneous).reset_index()
        frame.insert(0, "estimand", estimand)
        if result.subject.log_scale:
            with np.errstate(over="ignore"):
                frame = frame.assign(**{name: np.exp(frame[source]) for name, source in _RATIOS.items()})
        for finding in result.inherited:
            if finding.code == "encoder_range":
                frame[["encoder_range_lower", "encoder_range_upper"]] = finding.values["limits"]
        return frame.assign(**result.subject.measure.details).to_dict("records")


def as_json(value: Row) -> str:
    """JSON has no NaN or infinity, so they are null. It is ASCII, so no console changes it."""
    return json.dumps(_plain(value), allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    """The value in Python's own types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
