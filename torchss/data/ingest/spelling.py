"""The spelling of a column's categories: value labels for codes, and letter case.

Stata and SPSS files store a category as a code with a value label, and typed data mix "Bern" with "BERN". A column's
`Spelling` gives each category one name in every table.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from torchss.data.arms import as_code, coded_label
from torchss.io.cells.notation import trim
from torchss.io.cells.values import Cells, label

_COMMON_SHARE = 0.1  # of the rows with those letters; a rarer spelling is a slip of the hand
_SHORT_CODE = re.compile(r"[^\W\d]\d?|\d[^\W\d]|(([^\W\d])\2)+")  # a, a1, 1a, and genotypes such as AaBb
_INITIALS = ({"m", "f", "u", "o", "x"}, {"y", "n", "u"}, {"t", "f"})  # of words, in which case means nothing


def value_labels(cells: Cells) -> dict[str, str]:
    """The file's labels for this column, by code. Codes that share a label stay apart."""
    given = cells.table.value_labels.get(str(cells.values.name), {})
    given = {code: text for code, text in given.items() if trim(code) is not None}
    texts = {
        label(trim(code)): " ".join(str(text).split()) for code, text in given.items() if str(text).strip()
    }
    uses = Counter(text.casefold() for text in texts.values())
    return {code: text if uses[text.casefold()] == 1 else f"{text} ({code})" for code, text in texts.items()}


def is_fully_labelled(cells: Cells) -> bool:
    """Whether every value has a value label, so that the column is a category and not a scale with named ends."""
    labels = value_labels(cells)
    present = [value for value in cells.distinct()[1] if value is not None] if labels else []
    return bool(present) and all(label(value) in labels for value in present)


@dataclass
class Spelling:
    """One column's names for its categories. The main table sets it, and every other table is read by it."""

    labels: dict[str, str]  # by code
    ignores_case: bool = False
    shown: dict[str, str] = field(default_factory=dict)  # by folded text, the spelling that stands for all
    variants: dict[str, str] = field(default_factory=dict)  # the other spellings met, and what they became

    def named(self, value: Hashable, labels: dict[str, str]) -> Hashable:
        """A code's label: that of its file if it has one, else that of the main table."""
        text = labels.get(label(value)) or self.labels.get(label(value))
        return value if text is None else coded_label(text, as_code(label(value)))

    def unified(self, text: str) -> str:
        """The spelling that stands for this text in any letter case. A new variant is recorded."""
        if not self.ignores_case or text.lower() == text.upper():
            return text
        shown = self.shown.setdefault(text.casefold(), text)
        if shown != text:
            self.variants[text] = shown
        return shown


def category_spelling(cells: Cells) -> tuple[Spelling, list[str]]:
    """A column's spelling, and the values that show that letter case matters in it, if some do.

    Case is ignored unless a short code, such as a genotype, is common in more than one case.
    """
    codes, values = cells.distinct()
    groups: dict[str, Counter[str]] = defaultdict(Counter)
    for value, count in zip(values, np.bincount(codes, minlength=len(values)).tolist(), strict=True):
        if isinstance(value, str):
            groups[value.casefold()][value] += count
    mixed = {folded: counts for folded, counts in groups.items() if len(counts) > 1}
    are_initials = len(groups) > 1 and any(set(groups) <= initials for initials in _INITIALS)
    if not are_initials:
        for folded, counts in mixed.items():
            common = [text for text, count in counts.items() if count >= _COMMON_SHARE * counts.total()]
            if len(common) > 1 and _SHORT_CODE.fullmatch(folded):
                return Spelling(value_labels(cells)), sorted(common)
    shown = {folded: counts.most_common(1)[0][0] for folded, counts in mixed.items()}
    return Spelling(value_labels(cells), ignores_case=True, shown=shown), []
