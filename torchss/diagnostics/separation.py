"""Covariates that tell labeled rows from unlabeled ones, so that some unlabeled rows have no labeled like."""

from dataclasses import dataclass

import numpy as np

from torchss.data.covariates import feature_owners
from torchss.data.study import Study
from torchss.diagnostics.reproduction import reproducing_columns

_MOST_ROWS = 2_000  # unlabeled ones, and labeled ones for the search among sums of columns
_MOST_PAIRED = 200  # two-valued columns whose pairs are tried
_SMALLEST_GAP = 0.1  # of the unlabeled rows; a smaller one moves an estimate little
_WHOLE_GAP = 0.95  # lets a flag be wrong on a few rows
_LEVEL = 0.001


@dataclass(frozen=True)
class Separation:
    columns: list[str]
    share: float  # of the unlabeled rows, that are unlike every labeled row

    @property
    def is_complete(self) -> bool:
        return self.share >= _WHOLE_GAP


def find_separation(study: Study) -> Separation | None:
    labeled, others = study.labeled.x, study.unlabeled.sample.x[:_MOST_ROWS]
    if not len(others) or not study.covariates:
        return None
    owners = feature_owners(study.covariates)
    units = len(np.unique(study.labeled.cluster)) if study.n_clusters else len(labeled)
    gaps = []
    # The chance that no labeled row falls in a share g of the rows is (1 − g)ⁿ, for each region that is tried.
    for gap, tried in (
        (_single_gap(study, others), len(owners)),
        (_paired_gap(study, others), len(owners) ** 2),
    ):
        pooled = gap.share * study.unlabeled.n_rows / (study.unlabeled.n_rows + len(labeled))
        if gap.share >= _SMALLEST_GAP and (1 - pooled) ** units * units * tried < _LEVEL:
            gaps.append(gap)
    for gap in gaps:
        if gap.is_complete:
            return gap
    some = labeled[:: -(-len(labeled) // _MOST_ROWS)]
    found = reproducing_columns(np.vstack([some, others]), np.r_[np.ones(len(some)), np.zeros(len(others))])
    if found:
        return Separation(list(dict.fromkeys(owners[index] for index in found)), 1.0)
    return gaps[0] if gaps else None


def _single_gap(study: Study, others: np.ndarray) -> Separation:
    """The covariate with the most unlabeled rows outside the labeled rows' range or levels."""
    labeled, gaps = study.labeled.x, []
    outside = (others < labeled.min(axis=0)) | (others > labeled.max(axis=0))
    for covariate in study.covariates:
        columns = slice(covariate.start, covariate.start + len(covariate.features))
        share = outside[:, columns].any(axis=1).mean()
        if covariate.levels is not None:
            # Rare levels go unlabeled by chance, about as often as they are labeled once (Good and Turing).
            share -= 2 * (labeled[:, columns].sum(axis=0) == 1).sum() / len(labeled)
        gaps.append(Separation([covariate.name], float(share)))
    return max(gaps, key=lambda gap: gap.share)


def _paired_gap(study: Study, others: np.ndarray) -> Separation:
    """The pair of two-valued columns with the most unlabeled rows in combinations that no labeled row has."""
    labeled, owners = study.labeled.x, feature_owners(study.covariates)
    low, high = np.minimum(labeled.min(axis=0), others.min(axis=0)), labeled.max(axis=0)
    two_valued = ((labeled == low) | (labeled == high)).all(axis=0) & (
        (others == low) | (others == high)
    ).all(axis=0)
    columns = np.flatnonzero(two_valued & (low < high))[:_MOST_PAIRED]
    if len(columns) < 2:
        return Separation([], 0.0)

    def cells(x: np.ndarray) -> np.ndarray:  # (2, columns, 2, columns) shares
        is_high = x[:, columns] == high[columns]
        sides = np.hstack([is_high, ~is_high]).astype(np.float32)
        return (sides.T @ sides).reshape(2, len(columns), 2, -1) / len(x)

    shares = (cells(others) * (cells(labeled) == 0)).sum(axis=(0, 2))
    pair = columns[list(np.unravel_index(shares.argmax(), shares.shape))]
    return Separation(list(dict.fromkeys(owners[index] for index in pair)), float(shares.max()))
