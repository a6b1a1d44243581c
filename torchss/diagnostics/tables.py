"""The tables behind the checks. `api.diagnostics` says what each holds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchss.data.covariates import Covariate
from torchss.diagnostics.evidence import Evidence

# MERGED: The tables behind the checks. `api.diagnostics` says what each holds.


_CALIBRATION_BINS = 8  # a few hundred labels then leave some dozens in each


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    evidence: Evidence

    @cached_property
    def overlap(self) -> pd.DataFrame:
        evidence, probability = self.evidence, self.evidence.fit.propensity
        columns = {
            "labeled": evidence.members.sum(axis=0),
            "effective_size": evidence.effective_sizes,
            "min_propensity": probability.min(axis=0),
            "max_propensity": probability.max(axis=0),
            "clipped": (probability < evidence.fit.floor).sum(axis=0),
        }
        return pd.DataFrame(columns, index=self._arms)[: len(self._arms) * self._has_treatment]

    @property
    def compared_arms(self) -> list[int]:
        """Those whose propensities show the overlap. With two arms, one says it all."""
        n_arms = len(self.evidence.study.arms)
        return list(range(n_arms)) if n_arms > 2 else list(range(1, n_arms))

    @cached_property
    def overlap_by_rows(self) -> pd.DataFrame:
        """The spread of one and the same propensity within each arm's rows."""
        evidence, records = self.evidence, []
        arms, probability = evidence.study.arms, evidence.fit.propensity
        clipped = probability < evidence.fit.floor
        for shown in self.compared_arms:
            bounded = clipped[:, shown] if len(arms) > 2 else clipped[:, 0] | clipped[:, 1]
            for arm, rows, size in zip(arms, evidence.members.T, evidence.effective_sizes, strict=True):
                spread = np.quantile(probability[rows, shown], [0, 0.05, 0.5, 0.95, 1])
                records.append((arms[shown], arm, rows.sum(), size, *spread, bounded[rows].sum()))
        index = ["propensity_of", "rows_in_arm"]
        columns = ["labeled", "effective_size", "min", "5%", "median", "95%", "max", "clipped"]
        return pd.DataFrame(records, columns=index + columns).set_index(index)

    @cached_property
    def balance(self) -> pd.DataFrame:
        evidence = self.evidence
        plain = evidence.members * evidence.base_weight[:, None]
        weights = {"before": plain / plain.sum(axis=0), "after": evidence.arm_weights}
        names, z = evidence.to_balance
        gaps = {name: np.ptp(weight.T @ z, axis=0) for name, weight in weights.items()}
        table = pd.DataFrame(gaps, index=pd.Index(names, name="covariate"))
        return table.sort_values("after", ascending=False, kind="stable")[: len(table) * self._has_treatment]

    @cached_property
    def calibration(self) -> pd.DataFrame:
        evidence, records = self.evidence, []
        for arm, level in list(enumerate(evidence.study.arms))[1:]:
            probability = evidence.fit.propensity[:, arm]
            bins = np.searchsorted(
                np.quantile(probability, np.arange(1, _CALIBRATION_BINS) / _CALIBRATION_BINS), probability
            )
            for number, code in enumerate(np.unique(bins), start=1):
                weight = evidence.base_weight * (bins == code) / evidence.base_weight[bins == code].sum()
                predicted, observed = weight @ probability, weight @ evidence.members[:, arm]
                error = np.sqrt(max(predicted * (1 - predicted), 0) * weight @ weight)
                records.append((level, number, int((bins == code).sum()), predicted, observed, error))
        columns = ["arm", "bin", "rows", "predicted", "observed", "std_error"]
        return pd.DataFrame(records, columns=columns).set_index(["arm", "bin"])

    @cached_property
    def outcome_fit(self) -> pd.DataFrame:
        evidence = self.evidence
        average = evidence.members / evidence.members.sum(axis=0)
        rmse, bias = np.sqrt(evidence.residuals**2 @ average), evidence.residuals @ average
        return pd.DataFrame(
            {"r_squared": evidence.r_squared, "rmse": rmse, "mean_residual": bias}, index=self._arms
        )

    @cached_property
    def training_curves(self) -> pd.DataFrame:
        fit, curves = self.evidence.fit, {}
        curves["propensity"] = fit.propensity_model.training_curves()
        for level, model in zip(self.evidence.study.arms, fit.outcome_models[0], strict=True):
            curves["outcome" if level is None else f"outcome[{level}]"] = model.training_curves()
        columns = {
            name: pd.Series(curve.mean(1).tolist()) for name, curve in curves.items() if curve is not None
        }
        return pd.DataFrame(columns).rename_axis("check")

    @cached_property
    def labeling(self) -> pd.DataFrame:
        comparison = self.evidence.comparison
        if comparison is None:
            return pd.DataFrame()
        columns = {
            "labeled": comparison.means[0],
            "unlabeled": comparison.means[1],
            "chi_squared": comparison.statistics,
        }
        table = pd.DataFrame(
            columns | {"df": comparison.degrees_of_freedom}, index=pd.Index(comparison.names, name="column")
        )
        return table.sort_values("chi_squared", ascending=False, kind="stable")

    @property
    def labeling_p_value(self) -> float | None:
        return None if self.evidence.comparison is None else self.evidence.comparison.p_value

    @cached_property
    def influence(self) -> pd.DataFrame:
        evidence, labeled = self.evidence, self.evidence.study.labeled
        columns = {
            "arm": self._arms[labeled.arm],
            "outcome": labeled.y,
            "predicted": labeled.y - evidence.final_residuals,
            "propensity": evidence.fit.propensity_of(labeled.arm),
            "variance_share": evidence.influence_shares,
        }
        table = pd.DataFrame(columns, index=pd.Index(evidence.study.positions.copy(), name="position"))
        return table.sort_values("variance_share", ascending=False, kind="stable")

    @property
    def influence_by_data_row(self) -> pd.DataFrame:
        """For people, who count rows from 1."""
        return self.influence.set_axis(pd.Index(self.influence.index + 1, name="data_row"))

    @property
    def _has_treatment(self) -> bool:
        return len(self.evidence.study.arms) > 1

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self.evidence.study.arms if self._has_treatment else ["all"], name="arm")


# MERGED: The labeled rows' characteristics by arm, in the user's own columns.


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
