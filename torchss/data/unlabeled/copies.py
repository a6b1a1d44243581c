"""Labeled rows that recur among the unlabeled ones, told apart from rows that are alike by chance.

Take the sets of exactly two identical rows. However the chance of being labeled varies, the Cauchy-Schwarz
inequality bounds the expected number of mixed pairs by 2 √(labeled pairs × unlabeled pairs). Copies break that bound.
"""

import copy
from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchss.data.ingest.parser import Parser

_MOST_KEYS = 8_192  # past it a share stands for all: the copies then missed are too small a share to matter
_MARGIN = 2.0  # standard deviations on each of three counts, which leaves false alarms under 1 in 1,000
_CHANCE_SHARE = 0.05  # of the matches that may be chance ones, if all are to be taken as copies
_DOUBLED_SHARE = 0.5  # of unlabeled rows in pairs; chance alone gives at most 1/e


def row_keys(parser: Parser, matrix: np.ndarray) -> np.ndarray:
    """A hash of the columns that every row has. Single precision lets a copy survive a trip through a file."""
    keys = np.zeros(len(matrix), dtype=np.uint64)
    roles = ("covariate", "raw", "surrogate", "cluster", "weights")
    for index in (index for role in roles for index in parser.index(role)):
        if parser.fields[index].form is None:
            with np.errstate(over="ignore"):
                values = matrix[:, index].astype(np.float32) + np.float32(0)  # −0 becomes 0
            values[np.isnan(values)] = np.inf
            keys ^= values.view(np.uint32)
        else:  # a hash already, all of whose bits count
            keys ^= np.nan_to_num(matrix[:, index]).astype(np.uint64)
        keys *= np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
        keys ^= keys >> np.uint64(32)
    return keys


@dataclass(frozen=True)
class Recurrence:
    n_rows: int  # mixed pairs beyond those expected by chance
    identified: bool  # whether it is known which rows are the copies
    doubled: bool  # whether the unlabeled rows recur as well


class Matches:
    """Counts, in bounded memory, the unlabeled rows that equal a labeled row or each other."""

    def __init__(self, parser: Parser, labeled: np.ndarray) -> None:
        self._parser = parser
        self._keys, self._labeled = np.unique(row_keys(parser, labeled), return_counts=True)
        self._clusters = np.unique(labeled[:, parser.index("cluster")])
        self._in_labeled_clusters = 0
        self._matched = np.zeros(len(self._keys), dtype=np.int64)
        self._others, self._counts = np.empty(0, dtype=np.uint64), np.empty(0)
        self._halvings = self._n_rows = 0

    def add(self, matrix: np.ndarray) -> None:
        self._n_rows += len(matrix)
        self._in_labeled_clusters += int(
            np.isin(matrix[:, self._parser.index("cluster")], self._clusters).sum()
        )
        keys, counts = np.unique(row_keys(self._parser, matrix), return_counts=True)
        place = np.searchsorted(keys, self._keys).clip(max=len(keys) - 1)
        found = keys[place] == self._keys
        self._matched[found] += counts[place[found]]
        kept = self._is_kept(keys)
        kept[place[found]] = False
        self._count(keys[kept], counts[kept])

    def ahead(self) -> "Matches":
        """An empty count, for later rows."""
        later = copy.copy(self)
        later._matched = np.zeros_like(self._matched)
        later._others, later._counts = self._others[:0], self._counts[:0]
        later._in_labeled_clusters = later._n_rows = 0
        return later

    def absorb(self, later: "Matches") -> None:
        self._n_rows += later._n_rows
        self._in_labeled_clusters += later._in_labeled_clusters
        self._matched += later._matched
        self._halvings = max(self._halvings, later._halvings)
        self._count(later._others, later._counts)

    def _count(self, keys: np.ndarray, counts: np.ndarray) -> None:
        keys, counts = np.r_[self._others, keys], np.r_[self._counts, counts]
        order = np.argsort(keys, kind="stable")  # merges the two sorted runs
        if len(order):
            starts = np.flatnonzero(np.r_[True, np.diff(keys[order]) > 0])
            self._others, self._counts = keys[order[starts]], np.add.reduceat(counts[order], starts)
        while (kept := self._is_kept(self._others)).sum() > _MOST_KEYS:
            self._halvings += 1
        self._others, self._counts = self._others[kept], self._counts[kept]

    def _is_kept(self, keys: np.ndarray) -> np.ndarray:
        return keys <= np.uint64((2**64 - 1) >> self._halvings)

    def recurrence(self) -> Recurrence | None:
        """None if chance explains the matches."""
        labeled, matched, scale = self._labeled, self._matched, 2**self._halvings
        mixed = int(((labeled == 1) & (matched == 1)).sum())
        both, neither = int(((labeled == 2) & (matched == 0)).sum()), int((self._counts == 2).sum())
        most = [count + _MARGIN * (np.sqrt(count) + 1) for count in (both, neither)]
        bound = 2 * np.sqrt(most[0] * most[1] * scale)
        # Rows that differ only between clusters are alike by design, as with one labeled twin of two.
        by_design = len(self._clusters) == len(labeled) and self._in_labeled_clusters == matched.sum()
        if by_design or mixed - _MARGIN * np.sqrt(mixed) <= bound:
            return None
        pairs = neither * scale
        by_chance = 2 * max(np.sqrt(both * pairs), pairs * labeled.sum() / self._n_rows)
        certain = mixed - by_chance >= (1 - _CHANCE_SHARE) * np.minimum(labeled, matched).sum()
        doubled = 2 * pairs > _DOUBLED_SHARE * (self._n_rows - matched.sum())
        return Recurrence(
            max(round(mixed - by_chance), 1), bool(certain or (matched >= labeled).all()), bool(doubled)
        )


class Copies:
    """Picks one unlabeled copy of each labeled row. A copy has the same treatment, or none."""

    def __init__(self, parser: Parser, labeled: np.ndarray) -> None:
        self._parser = parser
        self._wanted: dict[int, Counter[float]] = {}
        for key, arm in zip(row_keys(parser, labeled).tolist(), self._arms(labeled), strict=True):
            self._wanted.setdefault(key, Counter())[arm] += 1

    def _arms(self, matrix: np.ndarray) -> np.ndarray:
        return matrix[:, self._parser.index("treatment")].sum(axis=1)

    def take(self, matrix: np.ndarray) -> np.ndarray:
        """The positions in this batch of copies that no earlier batch held."""
        keys, arms, taken = row_keys(self._parser, matrix), self._arms(matrix), []
        for row in np.flatnonzero(np.isin(keys, np.fromiter(self._wanted, dtype=np.uint64))):
            wanted = self._wanted.get(int(keys[row]))
            if wanted and (np.isnan(arms[row]) or wanted[arms[row]]):
                wanted -= Counter([next(iter(wanted)) if np.isnan(arms[row]) else arms[row]])
                taken.append(row)
                if not wanted:
                    del self._wanted[int(keys[row])]
        return np.array(taken, dtype=np.int64)
