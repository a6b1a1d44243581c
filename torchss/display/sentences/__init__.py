"""A sentence for each finding. A warning names the cause, and a fix."""

from collections.abc import Hashable, Iterable
from string import Formatter
from typing import Any

import numpy as np

from torchss.display.sentences import data, equations, estimates, models, support
from torchss.errors import Finding

TEMPLATES = data.TEMPLATES | models.TEMPLATES | support.TEMPLATES | equations.TEMPLATES | estimates.TEMPLATES
_WITHHELD = object()
_TERMS = {"covariate": "{!r}", "square": "the square of {!r}", "prediction": "the predicted outcome"}


class _Wording(Formatter):
    """A mapping from arms to numbers is listed arm by arm, each in the field's format."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding

    def format_field(self, value: Any, format_spec: str) -> str:
        if value is _WITHHELD:
            return "(number withheld)"
        if format_spec == "in arm":
            return "" if value is None else f" in arm {value!r}"
        if format_spec == "or":
            return " or ".join(value)
        if format_spec == "weighted":
            return "" if value is None else f", weighted by {value}"
        if isinstance(value, list) and not format_spec:
            return ", ".join(map(str, value))
        if format_spec == "term":
            return _TERMS[value].format(self.finding.values["column"])
        if isinstance(value, dict):
            return ", ".join(_in_arm(level, number, format_spec) for level, number in value.items())
        return format(value, format_spec)


def _in_arm(level: Hashable, number: float, format_spec: str) -> str:
    text = "undefined" if np.isnan(number) else format(number, format_spec)
    return text if level is None else f"{text} in arm {level}"


def sentence(finding: Finding) -> str:
    text, arm = (
        _Wording(finding).format(TEMPLATES[finding.code], **finding.values),
        finding.values.get("in_arm"),
    )
    return text if arm is None else f"Arm {arm!r}: {text}"


def without_rows(finding: Finding) -> Finding:
    """A finding names a single row in its value `row`."""
    return finding.with_values(row=_WITHHELD) if "row" in finding.values else finding


def warning_sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(sentence(finding) for finding in findings if finding.warns))


def fact_sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(sentence(finding) for finding in findings if not finding.warns)
