"""Checks of the guesses at an expensive treatment: how well they agree with it, and whether one is a covariate.

A guess may be coded in any way, so it is judged by a rule that needs no coding: group the labeled rows by the
guess's values or ranges, and predict in each group its commonest arm.
"""

import re
from collections.abc import Iterator

import numpy as np
from scipy.stats import binom

from torchss.data.covariates import Covariate
from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, note, warning

_MOST_GROUPS = 10  # into which a score is cut
_ROWS_PER_GROUP = 30  # with fewer, a group's commonest arm flatters a useless guess
_LEAST_SKILL = 0.6  # of the largest arm's errors that a guess removes: 80% right, with two equal arms
_LEAST_NAMED_SKILL = 0.2  # the same, for a column that is also named like a guess
_LEVEL = 0.001  # for all covariates together
_GUESS_NAME = re.compile(r"guess|(^|[\W_])(pred|predicted|proxy|llm|gpt|nlp|hat)($|[\W_])", re.IGNORECASE)


def guesses_at_treatment(evidence: Evidence) -> bool:
    """Whether the fit predicts the treatment of the unlabeled rows, none of which has one."""
    study = evidence.study
    is_predicted = study.label_is_treatment or study.uses_surrogates
    return is_predicted and study.unlabeled.n_rows > 0 and "treatment" in study.label_columns


def best_guess(evidence: Evidence) -> Finding:
    """A note of the surrogate that agrees best with the treatment."""
    study = evidence.study
    shares = {entry.name: agreement(evidence, entry, study.labeled.s) for entry in study.schema.surrogates}
    name = max(shares, key=shares.__getitem__)
    return note("guess_agreement", column=name, share=shares[name], expected=_largest_share(evidence))


def guesses_among_covariates(evidence: Evidence) -> Iterator[Finding]:
    """Warn of a covariate that has a guess's form or name, and gives the arm as well as a guess would."""
    study = evidence.study
    largest = _largest_share(evidence)
    size = int(1 / np.square(evidence.base_weight).sum())  # Kish's effective number of rows
    for entry in study.schema.covariates:
        values = study.labeled.x[:, entry.start : entry.start + len(entry.features)]
        is_named = bool(_GUESS_NAME.search(entry.name))
        is_probability = values.min(initial=0) >= 0 and values.max(initial=0) <= 1  # indicators are too
        if entry.shape or not (is_named or is_probability or len(np.unique(values)) <= len(study.arms)):
            continue
        if entry.levels is not None and len(entry.levels) > len(study.arms) + 1:  # one may be "unclear"
            continue
        share = agreement(evidence, entry, study.labeled.x)
        skill = (share - largest) / (1 - largest)
        p_value = binom.sf(round(share * size) - 1, size, largest) * len(study.schema.covariates)
        if skill >= (_LEAST_NAMED_SKILL if is_named else _LEAST_SKILL) and p_value < _LEVEL:
            yield warning("guess_among_covariates", column=entry.name, share=share)


def agreement(evidence: Evidence, column: Covariate, matrix: np.ndarray) -> float:
    """The weighted share of the labeled rows that are in the commonest arm of their group."""
    values = matrix[:, column.start : column.start + len(column.features)]
    if column.levels is not None:
        return _share_in_commonest_arm(evidence, values @ np.arange(1, values.shape[1] + 1))
    n_groups = int(np.clip(len(values) // _ROWS_PER_GROUP, 2, _MOST_GROUPS))
    shares = []
    for numbers in values.T:
        groups = numbers
        if len(np.unique(numbers)) > max(n_groups, len(evidence.study.arms) + 1):
            groups = np.searchsorted(np.quantile(numbers, np.arange(1, n_groups) / n_groups), numbers)
        shares.append(_share_in_commonest_arm(evidence, groups))
    return max(shares)


def _share_in_commonest_arm(evidence: Evidence, groups: np.ndarray) -> float:
    names, group = np.unique(groups, return_inverse=True)
    table = np.zeros((len(names), len(evidence.study.arms)))
    np.add.at(table, (group, evidence.study.labeled.arm), evidence.base_weight)
    return float(table.max(axis=1).sum())


def _largest_share(evidence: Evidence) -> float:
    return float((evidence.base_weight @ evidence.members).max())
