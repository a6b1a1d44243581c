"""Checks of the surrogates: how much they explain, and whether they agree with the outcome too well.

A surrogate that was filled in from the labels hides its errors. So does an honest one whose errors are rare slips,
if the labeled rows hold few of them. The interval allows for unseen errors only where the outcome is two-valued,
since their size is then known.
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from torchss.data.censoring import CENSORED
from torchss.diagnostics.evidence import Evidence, standardized
from torchss.diagnostics.guesses import agreement, best_guess, guesses_at_treatment
from torchss.errors import Finding, note, warning

# A judge that is right 98% of the time is faultless on this many labels in under 2% of studies.
_MOST_FAULTLESS_LABELS = 200
_FEWEST_OF_EACH_VALUE = 30  # with fewer of the rarer value, a judge had little occasion to err
_MISMATCH_LEVEL = 0.01  # of the tests that a faultless judge behaves differently on unlabeled rows
_NEARLY_EXACT = 0.1  # of the spread that the covariates leave, as with a partial correlation of 0.995
_BULK = 0.75  # the share of the rows whose residuals set a spread
_SLIP = 5  # spreads of the bulk, which normal noise all but never reaches
_SMALLEST_SLIP = 0.25  # of the spread that the covariates leave; a smaller error is like rounding
_FEWEST_SLIPS = 15  # in an arm; with fewer, their count is too skewed for a normal interval
_ROWS_PER_COLUMN = 10  # of a median regression, which fits as many rows exactly as it has columns
_MOST_COLUMNS = 30  # of that regression, which keeps it quick
_MOST_ROWS = 2_000  # that it is fitted on, for the same reason
_FEWEST_TIMES = 5  # distinct ones; fewer may agree by design, as when all follow-up ends on one day
_TIME_ROUNDING = 0.002  # relative, as when days were turned into months with two decimals
_COPIED_SHARE = 0.5  # of the rows; two different times seldom agree on so many
_REWEIGHTINGS = 20  # bring an exact relation's residuals far below _NEARLY_EXACT


def check_surrogates(evidence: Evidence) -> Iterator[Finding]:
    """The findings about a fit's surrogates."""
    study = evidence.study
    if not study.uses_surrogates:
        if study.schema.surrogates:
            yield note("surrogates_idle")
        return
    if guesses_at_treatment(evidence):
        yield best_guess(evidence)
        yield from _check_copies_of_treatment(evidence)
    if study.unlabeled_have_outcomes:  # no surrogate has to stand for the outcome
        return
    before = evidence.base_weight @ np.square(evidence.residuals)
    after = evidence.base_weight @ np.square(evidence.final_residuals)
    yield note("surrogate_fit", share=max(1 - after / (before or 1), 0))
    if study.censoring is not None:
        yield from _check_copies_of_time(evidence)
        return
    yield from _check_copies(evidence)
    if not evidence.is_two_valued:
        yield from _check_slips(evidence)


def _check_copies(evidence: Evidence) -> Iterator[Finding]:
    """Whether a surrogate equals the outcome on every labeled row, and if so whether luck explains that."""
    labeled = evidence.study.labeled
    if np.ptp(labeled.y) == 0:
        return
    for surrogate in evidence.study.schema.surrogates:
        for index in range(surrogate.start, surrogate.start + len(surrogate.features)):
            column = labeled.s[:, index]
            # A perfect correlation finds the outcome in any unit or coding.
            if np.ptp(column) == 0 or abs(np.corrcoef(column, labeled.y)[0, 1]) < 1 - 1e-9:
                continue
            if evidence.is_two_valued and _may_be_lucky(evidence, index):
                yield note("surrogate_faultless", column=surrogate.name, rows=len(labeled))
            else:
                yield warning("surrogate_is_outcome", column=surrogate.name)
            break


def _check_copies_of_time(evidence: Evidence) -> Iterator[Finding]:
    """Whether a surrogate repeats the follow-up time, in any unit.

    The time to another event does so on censored rows, since both follow-ups end at the same last contact.
    """
    labeled = evidence.study.labeled
    rows = labeled.outcome[:, 1] == CENSORED
    unit = "censored rows"
    if len(np.unique(labeled.y[rows])) < _FEWEST_TIMES:
        rows = np.ones(len(labeled), dtype=bool)
        unit = "labeled rows"
    times = labeled.y[rows]
    for surrogate in evidence.study.schema.surrogates:
        column = labeled.s[rows, surrogate.start]
        if surrogate.levels is not None or not (column > 0).any():
            continue
        scale = np.median(times[column > 0] / column[column > 0])
        is_copy = np.isclose(scale * column, times, rtol=_TIME_ROUNDING, atol=0)
        if is_copy.mean() > _COPIED_SHARE and len(np.unique(column[is_copy])) >= _FEWEST_TIMES:
            yield warning(
                "surrogate_copies_time", column=surrogate.name, share=float(is_copy.mean()), unit=unit
            )


def _check_copies_of_treatment(evidence: Evidence) -> Iterator[Finding]:
    """The same for a guess that gives the arm of every labeled row."""
    study = evidence.study
    for surrogate in study.schema.surrogates:
        if agreement(evidence, surrogate, study.labeled.s) < 1 - 1e-9:
            continue
        indexes = range(surrogate.start, surrogate.start + len(surrogate.features))
        if all(_may_be_lucky(evidence, index) for index in indexes):
            yield note("surrogate_faultless", column=surrogate.name, rows=len(study.labeled))
        else:
            yield warning("surrogate_is_outcome", column=surrogate.name, label="treatment")


def _may_be_lucky(evidence: Evidence, index: int) -> bool:
    """Whether an honest two-valued judge could have made no error.

    It could not if the labels are many, or if it takes other values, or the same ones at another rate, on the
    unlabeled rows. The rate is compared by a score test, with the design's weights.
    """
    study = evidence.study
    column = study.labeled.s[:, index]
    values, counts = np.unique(column, return_counts=True)
    if len(column) >= _MOST_FAULTLESS_LABELS and counts.min() >= _FEWEST_OF_EACH_VALUE:
        return False
    sample = study.unlabeled.sample
    elsewhere = sample.s[:, index]
    if np.isin(elsewhere, values).mean() ** len(column) < _MISMATCH_LEVEL:
        return False

    is_high = column == values[-1]
    unlabeled_share = study.unlabeled.n_rows / (study.unlabeled.n_rows + len(column))
    rate = unlabeled_share * np.average(elsewhere == values[-1], weights=sample.weight)
    rate += (1 - unlabeled_share) * np.average(is_high, weights=study.labeled.weight)
    weight = evidence.base_weight
    variance = rate * (1 - rate) * (weight @ weight + 1 / len(sample))
    return bool(abs(weight @ is_high - rate) <= norm.isf(_MISMATCH_LEVEL / 2) * np.sqrt(variance))


def _check_slips(evidence: Evidence) -> Iterator[Finding]:
    """Warn if the surrogates are all but exact on most labeled rows, and an arm shows few of their slips."""
    y = evidence.study.labeled.y
    left_by_covariates = _spread(evidence.residuals - np.median(evidence.residuals))
    for errors in _surrogate_errors(evidence):
        bulk = _spread(errors)
        if bulk >= _NEARLY_EXACT * left_by_covariates:
            continue
        is_slip = np.abs(errors) > max(_SLIP * bulk, _SMALLEST_SLIP * left_by_covariates)
        if np.ptp(y[~is_slip]) == 0:  # the bulk is a point mass, which takes no surrogate to predict
            continue
        slips = is_slip @ evidence.members.astype(int)
        if slips.min() < _FEWEST_SLIPS:
            yield warning("rare_slips", slips=evidence.by_arm(slips), wanted=_FEWEST_SLIPS)
        return


def _surrogate_errors(evidence: Evidence) -> Iterator[np.ndarray]:
    """The outcome minus each of several predictions from the surrogates.

    The outcome model comes last, since slips and its own approximation error blur an exact relation.
    """
    labeled = evidence.study.labeled
    for column in labeled.s.T:
        difference = labeled.y - column
        yield difference - np.median(difference)
    for columns in (labeled.s, np.column_stack([labeled.s, evidence.z])):
        if columns.shape[1] <= min(_MOST_COLUMNS, len(labeled) / _ROWS_PER_COLUMN):
            design = np.column_stack([evidence.members, standardized(columns)])
            yield _median_regression_residuals(design, labeled.y)
    yield evidence.final_residuals - np.median(evidence.final_residuals)


def _median_regression_residuals(design: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Least absolute deviations, by iteratively reweighted least squares."""
    rows = slice(None, None, 1 + len(y) // _MOST_ROWS)
    x = design[rows]
    target = y[rows]
    smallest = 1e-6 * y.std()
    root_weight = np.ones(len(x))
    for _ in range(_REWEIGHTINGS):
        coefficients = np.linalg.lstsq(x * root_weight[:, None], target * root_weight, rcond=None)[0]
        root_weight = np.abs(target - x @ coefficients).clip(min=smallest) ** -0.5
    return y - design @ coefficients


def _spread(errors: np.ndarray) -> float:
    """A standard deviation that ignores the largest errors."""
    return float(np.quantile(np.abs(errors), _BULK) / norm.ppf((1 + _BULK) / 2))
