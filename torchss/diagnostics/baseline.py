"""The labeled rows' characteristics by arm, in the user's own columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.covariates import Covariate
from torchss.diagnostics.evidence import Evidence

_MOST_LEVELS = 12  # of one category; the rarest of more are shown together


@dataclass(frozen=True)
class Characteristic:
    """One line of the table. Arrays have an entry for each arm, and are NaN where it has no value."""

    column: str
    kind: str  # "number", "date", "level", "other_levels", "missing", "vector" or "raw"
    level: str | None  # for "other_levels" and "vector", how many it stands for
    count: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    before: float  # standardized differences
    after: float


def baseline(evidence: Evidence) -> list[list[Characteristic]]:
    """The lines of each covariate. Imputed values are left out, and rows carry their `base_weight`."""
    schema = evidence.study.schema
    dates = {entry.name for entry in schema.parser.fields if entry.kind == "date"}
    blocks = [list(_lines(evidence, covariate, covariate.name in dates)) for covariate in schema.covariates]
    blank = np.full(len(evidence.study.arms), np.nan)
    raw = dict.fromkeys(entry.name for entry in schema.raw_only)
    return blocks + [[Characteristic(name, "raw", None, blank, blank, blank, np.nan, np.nan)] for name in raw]


def observed_outcome(evidence: Evidence) -> Characteristic:
    y = evidence.study.labeled.y
    line = _plain(evidence, evidence.study.roles.outcome, y, np.ones(len(y), dtype=bool))
    return replace(line, before=np.nan, after=np.nan)


def _lines(evidence: Evidence, covariate: Covariate, is_date: bool) -> Iterator[Characteristic]:
    name, levels = covariate.name, covariate.levels
    x = evidence.study.labeled.x[:, covariate.start : covariate.start + len(covariate.features)]
    seen = x[:, -1] == 0 if covariate.n_missing else np.ones(len(x), dtype=bool)
    x = x[:, : x.shape[1] - bool(covariate.n_missing)]
    if covariate.shape:
        each = [_line(evidence, name, "vector", str(x.shape[1]), values, seen) for values in x.T]
        before, after = np.fmax.reduce(np.abs([(line.before, line.after) for line in each]))
        yield replace(each[0], before=before, after=after)
    elif levels is None:
        yield (
            _line(evidence, name, "date", None, x[:, 0], seen)
            if is_date
            else _plain(evidence, name, x[:, 0], seen)
        )
    else:
        x = np.column_stack([1 - x, x]) if len(levels) == 2 else x
        order = np.argsort(-x.sum(axis=0), kind="stable")
        kept, rest = np.split(order, [_MOST_LEVELS - (len(levels) > _MOST_LEVELS)])
        yield from (_line(evidence, name, "level", levels[k], x[:, k], seen) for k in np.sort(kept))
        if len(rest):
            yield _line(evidence, name, "other_levels", str(len(rest)), x[:, rest].sum(axis=1), seen)
    if not seen.all():
        yield _line(evidence, name, "missing", None, 1.0 * ~seen, np.ones_like(seen))


def _plain(evidence: Evidence, name: str, values: np.ndarray, seen: np.ndarray) -> Characteristic:
    if seen.any() and np.isin(values[seen], (0, 1)).all():
        return _line(evidence, name, "level", "1", values, seen)
    return _line(evidence, name, "number", None, values, seen)


def _line(
    evidence: Evidence, column: str, kind: str, level: str | None, values: np.ndarray, seen: np.ndarray
) -> Characteristic:
    """Both differences are over the root of the arms' mean variance before weighting, so only the means move."""
    members, values = evidence.members[seen], values[seen]
    plain, weighted = members * evidence.base_weight[seen, None], evidence.arm_weights[seen]
    origin = values[0] if len(values) else 0.0  # so that a constant has exactly no variance
    with np.errstate(invalid="ignore", divide="ignore"):  # an arm may have one value, or none
        plain, weighted = plain / plain.sum(axis=0), weighted / weighted.sum(axis=0)
        mean, adjusted = (
            np.where(members.any(axis=0), (values - origin) @ w, np.nan) for w in (plain, weighted)
        )
        variance = (plain * np.square(values[:, None] - origin - mean)).sum(axis=0)
        if kind in ("number", "date", "vector"):
            variance = variance / (1 - np.square(plain).sum(axis=0))
        gaps = np.array([m[1] - m[0] if len(m) == 2 else np.ptp(m) for m in (mean, adjusted)])
        before, after = gaps / np.sqrt(variance.mean())
    count = (values != 0) @ members.astype(int)
    return Characteristic(column, kind, level, count, mean + origin, np.sqrt(variance), before, after)
