"""Display names: what the report calls each column."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torchss.data.study import Study
from torchss.results.estimates import Estimates


@dataclass(frozen=True)
class Names:
    """Called with a column, it gives that column's display name."""

    labels: dict[str, str]

    @staticmethod
    def of(study: Study, given: Mapping[str, str]) -> "Names":
        """The names that were given, and otherwise the variable labels of the data's file."""
        chosen = {**study.variable_labels, **given}
        used = {entry.name for entry in study.schema.parser.fields}
        labels = {
            column: label.strip() for column, label in chosen.items() if column in used and label.strip()
        }
        counts = Counter(labels.get(column, column) for column in used)
        for column, label in labels.items():
            if counts[label] > 1:  # a reader must still be able to tell them apart
                labels[column] = f"{label} ({column})"
        return Names(labels)

    def __call__(self, column: Any) -> Any:
        return self.labels.get(column, column) if isinstance(column, str) else column

    def feature(self, name: str) -> str:
        """The name of an encoded column, such as "sex=f", "age (missing)" or "vector[0]"."""
        for column in sorted(self.labels, key=len, reverse=True):
            if name == column or name.startswith((f"{column}=", f"{column} ", f"{column}[")):
                return self.labels[column] + name.removeprefix(column)
        return name

    def result(self, result: Estimates, request: str) -> Estimates:
        """The result with the columns renamed in its words. `request` says which columns its estimand reads."""
        subject = result.subject
        read = [
            name
            for name in self.labels
            if name in (subject.outcome, subject.treatment) or repr(name) in request
        ]
        measure = subject.measure
        words: dict[str, Any] = {}
        for part in ("topic", "question", "axis"):
            words[part] = getattr(measure, part) and self._in_phrase(getattr(measure, part), read)
        for part in ("quantities", "openings"):
            phrases = getattr(measure, part)
            words[part] = phrases and tuple(self._in_phrase(phrase, read) for phrase in phrases)
        population = {key: self(value) for key, value in subject.population.values.items()}
        subject = replace(
            subject,
            outcome=self(subject.outcome),
            treatment=self(subject.treatment),
            population=subject.population.with_values(**population),
            measure=replace(measure, **words),
        )
        groups = result.groups and replace(result.groups, names=tuple(map(self.feature, result.groups.names)))
        return replace(
            result,
            names=tuple(self._in_phrase(name, read) for name in result.names),
            subject=subject,
            groups=groups,
            arms={arm: self.result(part, request) for arm, part in result.arms.items()},
        )

    def _in_phrase(self, phrase: str, columns: list[str]) -> str:
        """Rename each column where it last stands, so that "the risk of risk" keeps its first word."""
        if not columns:
            return phrase
        either = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        pattern = re.compile(rf"(?<![\w'])(?<!= )({either})(?![\w-])")
        last = {found[0]: found.start() for found in pattern.finditer(phrase)}
        return pattern.sub(
            lambda found: self(found[0]) if last[found[0]] == found.start() else found[0], phrase
        )
