"""Covariates that give away the treatment or the outcome."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from torchss.data.covariates import feature_owners
from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, warning

# MERGED: Search for a few columns that together all but reproduce a target.


_RANK_ASSOCIATION = 0.99  # leaves room for rounding, and for a curved link such as a percent change
_CORRELATION = 0.995  # for targets with ties, which lower a rank association
_LARGEST_ROW_SHARE = 0.2  # of the variance; past it, fitting one outlier would pass for a correlation
# Rows that differ from the commonest value; with fewer, noise can be fitted.
_ROWS_PER_COLUMN, _FEWEST_ROWS = 10, 20
_MOST_STEPS, _MOST_COLUMNS = 8, 40  # chosen one by one, and by the size of their coefficients
_WIDEST_REGRESSION = 300  # columns, which keeps it to milliseconds
_RIDGE = 1e-6  # makes sets of indicators solvable


def association(ranks: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column, Spearman's correlation, or for a two-valued target |2 AUC − 1|."""
    ranks, target_ranks = ranks - ranks.mean(axis=0), rankdata(target) - (len(target) + 1) / 2
    if len(np.unique(target)) == 2:
        gap = ranks[target_ranks > 0].mean(axis=0) - ranks[target_ranks < 0].mean(axis=0)
        return np.abs(gap) * 2 / len(target)
    lengths = np.linalg.norm(target_ranks) * np.linalg.norm(ranks, axis=0)
    return np.abs(target_ranks @ ranks) / lengths.clip(min=1e-12)


def reproducing_columns(x: np.ndarray, target: np.ndarray, imputed: np.ndarray | None = None) -> list[int]:
    """Columns whose weighted sum gives the target, none of them needless. Imputed cells need not agree."""
    z, most = _unit(x), _varying_rows(target) // _ROWS_PER_COLUMN
    candidates = [_stepwise(z, _unit(target), min(most, _MOST_STEPS))]
    if z.shape[1] <= min(_WIDEST_REGRESSION, len(z) - 1):
        # Both ends of a change score may say little alone, so that no single step finds them.
        size = np.abs(np.linalg.solve(z.T @ z + _RIDGE * np.eye(z.shape[1]), z.T @ target))
        candidates.append(np.argsort(-size)[: min(most, _MOST_COLUMNS)].tolist())

    def reproduce(columns: list[int]) -> bool:
        if not columns:
            return False
        if imputed is not None and imputed[:, columns].any():
            complete = ~imputed[:, columns].any(axis=1)
            if _reproduces(z[:, columns][complete], target[complete]):
                return True
        return _reproduces(z[:, columns], target)

    for columns in filter(reproduce, candidates):
        for column in columns[::-1]:
            fewer = [other for other in columns if other != column]
            columns = fewer if reproduce(fewer) else columns
        return sorted(columns)
    return []


def _unit(values: np.ndarray) -> np.ndarray:
    centered = values - values.mean(axis=0)
    return centered / np.where(np.ptp(values, axis=0) > 0, np.linalg.norm(centered, axis=0), np.inf)


def _varying_rows(target: np.ndarray) -> int:
    return len(target) - int(np.unique(target, return_counts=True)[1].max(initial=0))


def _stepwise(z: np.ndarray, target: np.ndarray, steps: int) -> list[int]:
    chosen: list[int] = []
    basis = np.empty((len(z), 0))
    products, lengths = target @ z, np.square(z).sum(axis=0)  # of what the chosen columns leave
    while len(chosen) < steps and lengths.max() > _RIDGE:
        best = int(np.where(lengths > _RIDGE, products**2 / lengths.clip(min=_RIDGE), -1).argmax())
        direction = (z[:, best] - basis @ (z[:, best] @ basis)) / np.sqrt(lengths[best])
        shared = direction @ z
        products, lengths = products - shared * (direction @ target), lengths - shared**2
        basis = np.column_stack([basis, direction])
        chosen.append(best)
    return chosen


def _reproduces(x: np.ndarray, target: np.ndarray) -> bool:
    if _varying_rows(target) < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * x.shape[1]):
        return False
    z, unit = _unit(x), _unit(target)
    fitted = z @ np.linalg.solve(z.T @ z + _RIDGE * np.eye(z.shape[1]), z.T @ unit)
    if fitted @ unit > _CORRELATION**2 and np.square(unit).max() < _LARGEST_ROW_SHARE:
        return True
    return bool(association(rankdata(fitted)[:, None], target)[0] > _RANK_ASSOCIATION)


# MERGED: Covariates that give away the treatment or the outcome.


_LARGEST_ASSOCIATION = 0.97  # an honest predictor seldom comes this close
_MOST_ROWS = 2_000  # enough to tell such an association from a merely strong one


def leaks(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.names:
        return
    study = evidence.study
    rows = slice(None, None, -(-len(study.labeled) // _MOST_ROWS))
    ranks = rankdata(evidence.z[rows], axis=0)
    outcome = association(ranks, study.labeled.y[rows])
    arms = np.max([association(ranks, member) for member in evidence.members[rows].T], axis=0)
    for strength, code in ((arms, "treatment_leak"), (outcome, "outcome_leak")):
        if strength.max() > _LARGEST_ASSOCIATION:
            yield warning(code, column=evidence.names[strength.argmax()])
    if len(study.arms) > 1 and outcome.max() <= _LARGEST_ASSOCIATION:
        yield from _joint_leak(evidence, rows)


def _joint_leak(evidence: Evidence, rows: slice) -> Iterator[Finding]:
    """Sums and differences of columns, then products and ratios as sums of logarithms."""
    study, owners = evidence.study, feature_owners(evidence.study.schema.covariates)
    x, y = study.labeled.x[rows], study.labeled.y[rows]
    imputed = np.zeros(x.shape, dtype=bool)
    for covariate in study.schema.covariates:
        if covariate.n_missing and covariate.levels is None:
            imputed[:, covariate.numbers] = x[:, [covariate.numbers.stop]] > 0
    scales = [(x, y)]
    if (x > 0).all(axis=0).any():
        scales += [(_logarithm(x), y)] + [(_logarithm(x), _logarithm(y))] * bool((y > 0).all())
    for columns, target in scales:
        if found := reproducing_columns(columns, target, imputed):
            yield warning("joint_outcome_leak", columns=list(dict.fromkeys(owners[index] for index in found)))
            return


def _logarithm(values: np.ndarray) -> np.ndarray:
    """Of the columns that are positive."""
    return np.log(values, out=values.copy(), where=(values > 0).all(axis=0))
