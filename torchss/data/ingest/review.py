"""The progress of a review: which chosen rows got their label, and what that does to the probabilities.

The n chosen rows are listed in random order, so the first m are a simple random sample of them. A row that had the
probability ρ₀ of a label before the wave, and was to have ρ after it, then has ρ₀ + (ρ − ρ₀) m / n. The same
adjustment is made when other rows lack their label, and is then right only if they lack it by chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.ingest.keys import examples
from torchss.errors import Finding, note, warning
from torchss.io.review_sheet import UNCHOSEN, Wave


@dataclass(frozen=True)
class Review:
    """A wave as it came back. The arrays have an entry for each row of the sheet or of its design file."""

    wave: Wave
    keys: Sequence[str]
    order: np.ndarray
    before: np.ndarray  # ρ₀
    is_listed: np.ndarray  # whether the row is still in the sheet
    is_labeled: np.ndarray
    is_unsure: np.ndarray

    def adjusted(self, labeling: np.ndarray) -> np.ndarray:
        """The probabilities, given the share of the chosen rows that have a label."""
        n_labeled = self._count(self.is_labeled)
        if n_labeled == self.wave.n_chosen:
            return labeling
        return self.before + (labeling - self.before) * n_labeled / self.wave.n_chosen

    def findings(self, table: str) -> list[Finding]:
        """A note if the review stopped early, and warnings of rows that were skipped, deleted or added."""
        findings = []
        is_reviewed = self.is_labeled | self.is_unsure
        last = self.order[is_reviewed & (self.order > 0)].max(initial=0)
        is_blank = self.is_listed & (self.order > 0) & ~is_reviewed
        n_deleted = self.wave.n_chosen - self._count(self.is_listed | self.is_labeled)
        if n_deleted:
            findings.append(warning("reviews_deleted", rows=n_deleted, total=self.wave.n_chosen))
        is_skipped = is_blank & (self.order < last)
        if is_skipped.any():
            findings.append(self._about(warning("reviews_skipped"), is_skipped))
        if is_blank.any() and not last:
            findings.append(warning("review_not_begun", total=self.wave.n_chosen))
        elif (is_blank & ~is_skipped).any():
            findings.append(note("review_stopped", rows=int(last), total=self.wave.n_chosen))
        is_unasked = self.is_labeled & (self.order == UNCHOSEN)
        if is_unasked.any():
            findings.append(self._about(warning("reviews_unasked"), is_unasked))
        return [finding.with_values(table=table) for finding in findings]

    def _count(self, rows: np.ndarray) -> int:
        """How many chosen rows are among these. One that was pasted twice counts once."""
        return len(np.unique(self.order[rows & (self.order > 0)]))

    def _about(self, finding: Finding, rows: np.ndarray) -> Finding:
        keys = [self.keys[index] for index in np.flatnonzero(rows).tolist()]
        return finding.with_values(rows=len(keys), keys=examples(keys))
