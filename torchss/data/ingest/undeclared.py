"""The warning of a censored time that was given as a plain outcome.

Values alone cannot tell such a time from a cost or a length of stay. So the outcome must be named like a time and
have a status beside it, or be named as only a survival time is.
"""

import re
from collections.abc import Sequence

import numpy as np

from torchss.data.ingest.keys import read_column
from torchss.data.ingest.status import name_words
from torchss.data.study import Study
from torchss.errors import Finding, warning
from torchss.io.cells.arrays import holds_arrays
from torchss.io.cells.values import Cells
from torchss.io.table import Table

_FEWEST_TIMES = 5  # distinct values; fewer are more like a grade
_MOST_STATUSES = 4
_LEAST_AT_END = 0.1  # of the rows; so many at the longest time suggest that the study ended there
_AGREEMENT = 0.97  # of a flag with being at the longest time, which leaves room for events on the last day


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME = _words("time times t day days week weeks month months mos year years yrs duration dur durat tte aval")
_SURVIVAL = _words("survival surv os pfs dfs rfs efs dss fu followup follow tte")
_CENSORING = _words("cens censor censored censoring cnsr")
_STATUS = _CENSORING | _words(
    "status stat event events e delta observed dead death died deceased alive vital mortality relapse relapsed "
    "recurrence recurred progression progressed failure failed fail churn churned"
)
_FILLERS = _words("to of in is up until at the last overall free obs flag ind indicator")
_JOINED = re.compile(r"(?<=\w)(time|days|months|status|stat)\b")  # as in futime and fustat


def undeclared_status(study: Study, tables: Sequence[Table]) -> list[Finding]:
    """A warning if the outcome of a study without a status looks like a censored time."""
    y = study.labeled.y
    if y.min() < 0 or len(np.unique(y)) < _FEWEST_TIMES:
        return []
    roles = study.roles
    outcome = _name(roles.outcome)
    is_time = bool(outcome & _TIME) or (bool(outcome & _SURVIVAL) and not _subject(outcome))
    others = [
        (table, column)
        for table in tables
        for column in table.columns
        if column not in (roles.outcome, roles.treatment)
    ]
    has_other_time = any(_name(column) & _TIME for _, column in others)
    for table, column in others:
        words = _name(column)
        is_its_status = is_time and words & _STATUS and _subject(words) in (frozenset(), _subject(outcome))
        is_plain = not _subject(outcome) or _subject(words) or outcome & _SURVIVAL  # unlike hospital_days
        says_censored = words & _CENSORING and (is_time or not has_other_time)
        if ((is_its_status and is_plain) or says_censored) and _has_few_values(table, column):
            return [_warning(study, column)]
    if is_time and (flag := _flag_of_the_end(study)):
        return [_warning(study, flag)]
    if is_time and outcome & _SURVIVAL and not _subject(outcome):
        return [_warning(study, None)]
    return []


def _warning(study: Study, status: str | None) -> Finding:
    advice = "the column that says how follow-up ended" if status is None else repr(status)
    return warning("status_undeclared", column=study.roles.outcome, advice=advice)


def _name(column: str) -> frozenset[str]:
    return _words(_JOINED.sub(r" \1", name_words(column)))


def _subject(words: frozenset[str]) -> frozenset[str]:
    """What else a name is about: marital_status and hospital_days are about something other than survival."""
    return words - _TIME - _SURVIVAL - _STATUS - _FILLERS


def _has_few_values(table: Table, column: str) -> bool:
    values = read_column(table, column, "status")
    if holds_arrays(values):
        return False
    _, distinct = Cells(values, table, table.name).distinct()
    return 2 <= sum(value is not None for value in distinct) <= _MOST_STATUSES


def _flag_of_the_end(study: Study) -> str | None:
    """A covariate that marks the rows at the longest time, as a status does when all are followed equally long."""
    labeled = study.labeled
    is_at_end = labeled.y == labeled.y.max()
    if is_at_end.mean() < _LEAST_AT_END:
        return None
    for covariate in study.schema.covariates:
        column = labeled.x[:, covariate.start]
        is_marked = column == np.median(column[is_at_end])
        if is_marked[is_at_end].mean() > _AGREEMENT and not is_marked[~is_at_end].any():
            return covariate.name
    return None
