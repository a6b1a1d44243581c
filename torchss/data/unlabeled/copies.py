"""Copies of labeled rows among the unlabeled ones, told apart from rows that are alike by chance.

Users often give the whole cohort as the unlabeled table, which would count each labeled row twice. `Matches`
decides whether that has happened, and `Copies` picks the rows to leave out.

Take the sets of exactly two identical rows. However the probability of being labeled varies, the Cauchy-Schwarz
inequality bounds the expected number of mixed pairs by 2 √(labeled pairs × unlabeled pairs). Copies break that bound.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from torchss.data.ingest.parser import Parser

_MOST_KEYS = 8_192  # past it a share stands for all: the copies then missed are too small a share to matter
_MARGIN = 2.0  # standard deviations on each of three counts, which leaves false alarms under 1 in 1,000
_COINCIDENCE_SHARE = 0.05  # of the matches that may have arisen by chance, if all are to be taken as copies
_DOUBLED_SHARE = 0.5  # of unlabeled rows in pairs; at most 1/e of them pair up by chance
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing
_HASHED_ROLES = ("covariate", "raw", "surrogate", "cluster", "weights")  # the columns that every row has


@dataclass(frozen=True)
class Recurrence:
    """Evidence that labeled rows recur among the unlabeled ones."""

    n_rows: int  # mixed pairs beyond those expected by chance
    identified: bool  # whether it is known which rows are the copies
    doubled: bool  # whether the unlabeled rows recur as well


class Matches:
    """Counts, in bounded memory, the unlabeled rows that equal a labeled row or each other.

    Rows are compared by their keys. Every key of a labeled row is counted. The other keys are counted only below
    a limit, which is halved whenever there are too many, so they are a uniform sample of known share.
    """

    def __init__(self, parser: Parser, labeled: np.ndarray) -> None:
        self._parser = parser
        self._keys, self._n_labeled = np.unique(row_keys(parser, labeled), return_counts=True)
        self._n_matched = np.zeros(len(self._keys), dtype=np.int64)  # unlabeled rows with each of those keys
        self._other_keys = np.empty(0, dtype=np.uint64)
        self._other_counts = np.empty(0)
        self._n_halvings = 0
        self._labeled_clusters = np.unique(labeled[:, parser.index("cluster")])
        self._n_in_labeled_clusters = 0
        self._n_rows = 0

    def add(self, matrix: np.ndarray) -> None:
        """Count a batch of unlabeled rows."""
        self._n_rows += len(matrix)
        clusters = matrix[:, self._parser.index("cluster")]
        self._n_in_labeled_clusters += int(np.isin(clusters, self._labeled_clusters).sum())
        keys, counts = np.unique(row_keys(self._parser, matrix), return_counts=True)
        place = np.searchsorted(keys, self._keys).clip(max=len(keys) - 1)
        found = keys[place] == self._keys
        self._n_matched[found] += counts[place[found]]
        is_other = self._is_sampled(keys)
        is_other[place[found]] = False
        self._count_others(keys[is_other], counts[is_other])

    def _count_others(self, keys: np.ndarray, counts: np.ndarray) -> None:
        """Merge the counts of keys that no labeled row has, and thin them if there are too many."""
        keys = np.r_[self._other_keys, keys]
        counts = np.r_[self._other_counts, counts]
        if len(keys):
            order = np.argsort(keys, kind="stable")  # merges the two sorted runs
            starts = np.flatnonzero(np.r_[True, np.diff(keys[order]) > 0])
            keys = keys[order[starts]]
            counts = np.add.reduceat(counts[order], starts)
        while self._is_sampled(keys).sum() > _MOST_KEYS:
            self._n_halvings += 1
        sampled = self._is_sampled(keys)
        self._other_keys = keys[sampled]
        self._other_counts = counts[sampled]

    def _is_sampled(self, keys: np.ndarray) -> np.ndarray:
        return keys <= np.uint64((2**64 - 1) >> self._n_halvings)

    def recurrence(self) -> Recurrence | None:
        """Test the module's bound, with a Poisson margin on each count. None if the rows may match by chance."""
        labeled = self._n_labeled
        matched = self._n_matched
        # Rows that differ only between clusters are alike by design, as with one labeled twin of two.
        if len(self._labeled_clusters) == len(labeled) and self._n_in_labeled_clusters == matched.sum():
            return None

        mixed_pairs = int(((labeled == 1) & (matched == 1)).sum())
        labeled_pairs = int(((labeled == 2) & (matched == 0)).sum())
        sampled_pairs = int((self._other_counts == 2).sum())
        thinning = 2**self._n_halvings
        bound = 2 * np.sqrt(_upper_limit(labeled_pairs) * _upper_limit(sampled_pairs) * thinning)
        if mixed_pairs - _MARGIN * np.sqrt(mixed_pairs) <= bound:
            return None

        unlabeled_pairs = sampled_pairs * thinning
        # Labeled pairs are often too rare to count, so the rate under random labeling is a floor.
        under_random_labeling = unlabeled_pairs * labeled.sum() / self._n_rows
        by_chance = 2 * max(np.sqrt(labeled_pairs * unlabeled_pairs), under_random_labeling)
        excess = mixed_pairs - by_chance
        nearly_all_are_copies = excess >= (1 - _COINCIDENCE_SHARE) * np.minimum(labeled, matched).sum()
        return Recurrence(
            n_rows=max(round(excess), 1),
            identified=bool(nearly_all_are_copies or (matched >= labeled).all()),
            doubled=bool(2 * unlabeled_pairs > _DOUBLED_SHARE * (self._n_rows - matched.sum())),
        )


def _upper_limit(count: int) -> float:
    """An upper limit for the mean of a Poisson count, which stays positive at a count of zero."""
    return float(count + _MARGIN * (np.sqrt(count) + 1))


class Copies:
    """Picks one unlabeled copy of each labeled row. Of the outcome and the treatment, take the one that is not
    the label: a copy has the same value there, or none.
    """

    def __init__(self, parser: Parser, labeled: np.ndarray) -> None:
        self._parser = parser
        self._wanted: dict[int, Counter[float]] = {}  # by key and value, the copies still to be found
        for key, value in zip(row_keys(parser, labeled).tolist(), self._values(labeled), strict=True):
            self._wanted.setdefault(key, Counter())[value] += 1

    def take(self, matrix: np.ndarray) -> np.ndarray:
        """The positions in this batch of copies that no earlier batch held."""
        keys = row_keys(self._parser, matrix)
        values = self._values(matrix)
        taken = []
        for row in np.flatnonzero(np.isin(keys, np.fromiter(self._wanted, dtype=np.uint64))):
            key = int(keys[row])
            wanted = self._wanted.get(key)
            if not wanted:
                continue
            value = next(iter(wanted)) if np.isnan(values[row]) else values[row]
            if not wanted[value]:
                continue
            taken.append(row)
            wanted -= Counter([value])  # drops a value whose count reaches zero
            if not wanted:
                del self._wanted[key]
        return np.array(taken, dtype=np.int64)

    def _values(self, matrix: np.ndarray) -> np.ndarray:
        """(rows,) the outcomes or the treatment's codes, in single precision. Without a treatment all are 0."""
        role = "outcome" if self._parser.label_role == "treatment" else "treatment"
        with np.errstate(over="ignore"):
            return matrix[:, self._parser.index(role)].sum(axis=1).astype(np.float32)


def row_keys(parser: Parser, matrix: np.ndarray) -> np.ndarray:
    """A hash of the columns that every row has. Single precision lets a copy survive a trip through a file."""
    keys = np.zeros(len(matrix), dtype=np.uint64)
    for role in _HASHED_ROLES:
        for index in parser.index(role):
            if parser.fields[index].form is None:
                with np.errstate(over="ignore"):
                    values = matrix[:, index].astype(np.float32) + np.float32(0)  # −0 becomes 0
                values[np.isnan(values)] = np.inf
                keys ^= values.view(np.uint32)
            else:  # a hash already, all of whose bits count
                keys ^= np.nan_to_num(matrix[:, index]).astype(np.uint64)
            keys *= _HASH_MULTIPLIER
            keys ^= keys >> np.uint64(32)
    return keys
