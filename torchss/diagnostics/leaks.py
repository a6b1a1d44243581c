"""Checks for leakage: covariates that give away the treatment or the outcome.

Such a covariate was usually measured after the treatment, and adjusting for it biases the effect. Single columns are
found by their rank association, and combinations, such as both ends of a change score, by a small regression.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from torchss.data.censoring import EVENT
from torchss.data.covariates import feature_owners
from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.guesses import guesses_among_covariates, guesses_at_treatment
from torchss.errors import Finding, warning

_LARGEST_ASSOCIATION = 0.97  # of one column; an honest predictor seldom comes this close
_MOST_ROWS = 2_000  # enough to tell such an association from a merely strong one
_JOINT_ASSOCIATION = 0.99  # leaves room for rounding, and for a curved link such as a percent change
_JOINT_CORRELATION = 0.995  # for targets with ties, which lower a rank association
_LARGEST_ROW_SHARE = 0.2  # of the variance; past it, fitting one outlier would pass for a correlation
_FEWEST_ROWS = 20  # that differ from the target's commonest value; with fewer, noise can be fitted
_ROWS_PER_COLUMN = 10  # the same, for each column of a regression
_MOST_STEPS = 8  # of forward selection, since a derived column has few parts
_MOST_COLUMNS = 40  # chosen by the size of their coefficients, which leaves room for a sum of many items
_WIDEST_REGRESSION = 300  # columns, which keeps it to milliseconds
_RIDGE = 1e-6  # makes sets of indicators solvable


def check_leaks(evidence: Evidence) -> Iterator[Finding]:
    """Warn of a covariate that all but determines the treatment or the outcome, or of several that do together."""
    if not evidence.names:
        return
    study = evidence.study
    rows = np.arange(0, len(study.labeled), math.ceil(len(study.labeled) / _MOST_ROWS))
    ranks = rankdata(evidence.z[rows], axis=0)
    with_treatment = np.max([_association(ranks, member) for member in evidence.members[rows].T], axis=0)
    if study.censoring is None:
        with_outcome = _association(ranks, study.labeled.y[rows])
    else:
        with_outcome, rows = _with_censored_outcome(evidence, ranks, rows)
    guesses = list(guesses_among_covariates(evidence)) if guesses_at_treatment(evidence) else []
    if guesses:
        yield from guesses
    elif with_treatment.max() > _LARGEST_ASSOCIATION:
        yield warning("treatment_leak", column=evidence.names[with_treatment.argmax()])
    if with_outcome.max() > _LARGEST_ASSOCIATION:
        yield warning("outcome_leak", column=evidence.names[with_outcome.argmax()])
    elif len(study.arms) > 1 and len(rows):
        yield from _check_joint_leak(evidence, rows)


def _with_censored_outcome(
    evidence: Evidence, ranks: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's association with the status or the event's time, and those of the rows that had the event.

    Censored times are left out, since a sound covariate such as the date of entry may determine them.
    """
    time, status = evidence.study.labeled.outcome[rows].T
    is_event = status == EVENT
    association = np.zeros(ranks.shape[1])
    if _varying_rows(is_event) >= _FEWEST_ROWS:
        association = _association(ranks, is_event)
    if _varying_rows(time[is_event]) >= _FEWEST_ROWS:
        with_time = _association(rankdata(ranks[is_event], axis=0), time[is_event])
        association = np.maximum(association, with_time)
    return association, rows[is_event]


def _check_joint_leak(evidence: Evidence, rows: np.ndarray) -> Iterator[Finding]:
    """Try sums and differences of columns, and then products and ratios as sums of logarithms."""
    study = evidence.study
    x = study.labeled.x[rows]
    y = study.labeled.y[rows]
    imputed = np.zeros(x.shape, dtype=bool)
    for covariate in study.schema.covariates:
        if covariate.n_missing and covariate.levels is None:
            imputed[:, covariate.numbers] = x[:, [covariate.numbers.stop]] > 0

    regressions = [(x, y)]
    is_positive = (x > 0).all(axis=0)
    if is_positive.any():
        log_x = np.log(x, out=x.copy(), where=is_positive)
        regressions.append((log_x, y))
        if (y > 0).all():
            regressions.append((log_x, np.log(y)))

    owners = feature_owners(study.schema.covariates)
    for columns, target in regressions:
        found = reproducing_columns(columns, target, imputed)
        if found:
            yield warning("joint_outcome_leak", columns=list(dict.fromkeys(owners[index] for index in found)))
            return


def reproducing_columns(x: np.ndarray, target: np.ndarray, imputed: np.ndarray | None = None) -> list[int]:
    """Columns whose weighted sum all but gives the target, none of them needless, or an empty list.

    Candidates come from forward selection and from the largest coefficients of a full regression, and are pruned by
    backward elimination. Rows with an `imputed` cell among the columns need not agree.
    """
    z = _unit_length(x)
    most_columns = _varying_rows(target) // _ROWS_PER_COLUMN
    candidates = [_forward_selection(z, _unit_length(target), min(most_columns, _MOST_STEPS))]
    if z.shape[1] <= min(_WIDEST_REGRESSION, len(z) - 1):
        # Both ends of a change score may say little alone, so that no single step finds them.
        by_size = np.argsort(-np.abs(_ridge_coefficients(z, target)))
        candidates.append(by_size[: min(most_columns, _MOST_COLUMNS)].tolist())

    def suffice(columns: list[int]) -> bool:
        if not columns:
            return False
        if imputed is not None and imputed[:, columns].any():
            complete = ~imputed[:, columns].any(axis=1)
            if _reproduces(z[:, columns][complete], target[complete]):
                return True
        return _reproduces(z[:, columns], target)

    for candidate in candidates:
        if not suffice(candidate):
            continue
        kept = candidate
        for column in reversed(candidate):
            fewer = [other for other in kept if other != column]
            if suffice(fewer):
                kept = fewer
        return sorted(kept)
    return []


def _forward_selection(z: np.ndarray, target: np.ndarray, n_steps: int) -> list[int]:
    """Add the column that most reduces the residual sum of squares, by Gram-Schmidt orthogonalization."""
    chosen: list[int] = []
    basis = np.empty((len(z), 0))
    # Both are of the part of each column that the chosen ones do not explain.
    products = target @ z
    squared_lengths = np.square(z).sum(axis=0)
    while len(chosen) < n_steps and squared_lengths.max() > _RIDGE:
        gains = products**2 / squared_lengths.clip(min=_RIDGE)
        best = int(np.where(squared_lengths > _RIDGE, gains, -1).argmax())
        unexplained = z[:, best] - basis @ (z[:, best] @ basis)
        direction = unexplained / np.sqrt(squared_lengths[best])
        shared = direction @ z
        products = products - shared * (direction @ target)
        squared_lengths = squared_lengths - shared**2
        basis = np.column_stack([basis, direction])
        chosen.append(best)
    return chosen


def _reproduces(x: np.ndarray, target: np.ndarray) -> bool:
    """Whether the regression on x is all but exact, in its values or in their ranks."""
    if _varying_rows(target) < max(_FEWEST_ROWS, _ROWS_PER_COLUMN * x.shape[1]):
        return False
    z = _unit_length(x)
    unit_target = _unit_length(target)
    fitted = z @ _ridge_coefficients(z, unit_target)
    r_squared = fitted @ unit_target
    if r_squared > _JOINT_CORRELATION**2 and np.square(unit_target).max() < _LARGEST_ROW_SHARE:
        return True
    return bool(_association(rankdata(fitted)[:, None], target)[0] > _JOINT_ASSOCIATION)


def _association(ranks: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column of ranks, the absolute Spearman correlation, or for a two-valued target |2 AUC − 1|."""
    centered = ranks - ranks.mean(axis=0)
    target_ranks = rankdata(target) - (len(target) + 1) / 2
    if len(np.unique(target)) == 2:
        gap = centered[target_ranks > 0].mean(axis=0) - centered[target_ranks < 0].mean(axis=0)
        return np.abs(gap) * 2 / len(target)
    lengths = np.linalg.norm(target_ranks) * np.linalg.norm(centered, axis=0)
    return np.abs(target_ranks @ centered) / lengths.clip(min=1e-12)


def _ridge_coefficients(z: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.linalg.solve(z.T @ z + _RIDGE * np.eye(z.shape[1]), z.T @ target)


def _unit_length(values: np.ndarray) -> np.ndarray:
    """Each column centered and scaled to length 1. A constant column becomes zero."""
    centered = values - values.mean(axis=0)
    return centered / np.where(np.ptp(values, axis=0) > 0, np.linalg.norm(centered, axis=0), np.inf)


def _varying_rows(target: np.ndarray) -> int:
    """The number of rows that differ from the commonest value."""
    _, counts = np.unique(target, return_counts=True)
    return len(target) - int(counts.max(initial=0))
