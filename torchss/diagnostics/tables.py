"""The diagnostic tables of one split, and the table of baseline characteristics.

`Tables` defines each table of the public `Diagnostics`, which adds only the ways to show them. The functions after
it give the tables that only the summary and the report use.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchss.data.covariates import Covariate
from torchss.diagnostics.evidence import Evidence, largest_gaps

_CALIBRATION_BINS = 8  # a few hundred labels then leave some dozens in each
_MOST_LEVELS = 12  # of one category in the baseline table; the rarest of more are shown together


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    """Tables about one split's nuisance models, from the labeled rows. A table is empty where it does not apply."""

    evidence: Evidence

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """By arm: its labeled rows, their effective number, and the range and clipping of its propensity.

        The range and the clipping are over all labeled rows. The summary shows one propensity within each arm's
        rows instead.
        """
        evidence = self.evidence
        propensity = evidence.fit.propensity
        columns = {
            "labeled": evidence.members.sum(axis=0),
            "effective_size": evidence.effective_sizes,
            "min_propensity": propensity.min(axis=0),
            "max_propensity": propensity.max(axis=0),
            "clipped": (propensity < evidence.fit.floor).sum(axis=0),
        }
        table = pd.DataFrame(columns, index=self._arms)
        return table if self._has_treatment else table[:0]

    @cached_property
    def balance(self) -> pd.DataFrame:
        """By covariate: the largest gap between arms' means, in standard deviations, before and after weighting."""
        evidence = self.evidence
        names, z = evidence.to_balance
        columns = {
            "before": largest_gaps(evidence.design_weights, z),
            "after": largest_gaps(evidence.arm_weights, z),
        }
        table = pd.DataFrame(columns, index=pd.Index(names, name="covariate"))
        table = table.sort_values("after", ascending=False, kind="stable")
        return table if self._has_treatment else table[:0]

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """For each treated arm, in bins of the propensity: its mean, and the share that received the arm."""
        evidence = self.evidence
        records = []
        for arm, level in enumerate(evidence.study.arms[1:], start=1):
            propensity = evidence.fit.propensity[:, arm]
            edges = np.quantile(propensity, np.arange(1, _CALIBRATION_BINS) / _CALIBRATION_BINS)
            bins = np.searchsorted(edges, propensity)
            for number, code in enumerate(np.unique(bins), start=1):
                in_bin = bins == code
                weight = evidence.base_weight[in_bin] / evidence.base_weight[in_bin].sum()
                predicted = weight @ propensity[in_bin]
                observed = weight @ evidence.members[in_bin, arm]
                binomial_variance = max(predicted * (1 - predicted), 0)
                error = np.sqrt(binomial_variance * (weight @ weight))
                records.append((level, number, int(in_bin.sum()), predicted, observed, error))
        columns = ["arm", "bin", "rows", "predicted", "observed", "std_error"]
        return pd.DataFrame(records, columns=columns).set_index(["arm", "bin"])

    @cached_property
    def outcome_fit(self) -> pd.DataFrame:
        """By arm: R², root mean squared error and mean of the out-of-fold residuals.

        They are those of the model that reads the surrogates, if there are any, under the design's weights.
        """
        evidence = self.evidence
        columns = {
            "r_squared": evidence.r_squared,
            "rmse": np.sqrt(evidence.final_residuals**2 @ evidence.design_weights),
            "mean_residual": evidence.final_residuals @ evidence.design_weights,
        }
        return pd.DataFrame(columns, index=self._arms)

    @cached_property
    def training_curves(self) -> pd.DataFrame:
        """For each built-in network, the best member's inner validation loss at each check, averaged over folds."""
        fit = self.evidence.fit
        curves = {"propensity": fit.models["propensity"].training_curves()}
        for level, model in zip(self.evidence.study.arms, fit.models["outcome"], strict=True):
            name = "outcome" if level is None else f"outcome[{level}]"
            curves[name] = model.training_curves()
        columns = {
            name: pd.Series(curve.mean(1).tolist()) for name, curve in curves.items() if curve is not None
        }
        return pd.DataFrame(columns).rename_axis("check")

    @cached_property
    def labeling(self) -> pd.DataFrame:
        """By column: its means among labeled and unlabeled rows, and Pearson's χ² on at most four bins."""
        comparison = self.evidence.comparison
        if comparison is None:
            return pd.DataFrame()
        columns = {
            "labeled": comparison.means[0],
            "unlabeled": comparison.means[1],
            "chi_squared": comparison.statistics,
            "df": comparison.df,
        }
        table = pd.DataFrame(columns, index=pd.Index(comparison.names, name="column"))
        return table.sort_values("chi_squared", ascending=False, kind="stable")

    @property
    def labeling_p_value(self) -> float | None:
        """The p-value of the permutation test that labeled and unlabeled rows are alike. It is at least 0.002."""
        comparison = self.evidence.comparison
        return None if comparison is None else comparison.p_value

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The labeled rows by their share of the variance of the arms' means, indexed by position from 0."""
        evidence = self.evidence
        labeled = evidence.study.labeled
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
    def _has_treatment(self) -> bool:
        return len(self.evidence.study.arms) > 1

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self.evidence.study.arms if self._has_treatment else ["all"], name="arm")


def overlap_by_rows(tables: Tables) -> pd.DataFrame:
    """The spread of one and the same propensity within each arm's rows."""
    evidence = tables.evidence
    arms = evidence.study.arms
    propensity = evidence.fit.propensity
    is_below_floor = propensity < evidence.fit.floor
    records = []
    for shown in evidence.compared_arms:
        # With two arms, the one propensity that is shown can be clipped at either end.
        clipped = is_below_floor[:, shown] if len(arms) > 2 else is_below_floor[:, 0] | is_below_floor[:, 1]
        for arm, rows, size in zip(arms, evidence.members.T, evidence.effective_sizes, strict=True):
            quantiles = np.quantile(propensity[rows, shown], [0, 0.05, 0.5, 0.95, 1])
            records.append((arms[shown], arm, rows.sum(), size, *quantiles, clipped[rows].sum()))
    index = ["propensity_of", "rows_in_arm"]
    columns = ["labeled", "effective_size", "min", "5%", "median", "95%", "max", "clipped"]
    return pd.DataFrame(records, columns=index + columns).set_index(index)


def influence_by_data_row(tables: Tables) -> pd.DataFrame:
    """The influence table for people, who count rows from 1."""
    return tables.influence.set_axis(pd.Index(tables.influence.index + 1, name="data_row"))


@dataclass(frozen=True)
class Characteristic:
    """One line of the baseline table. Arrays have an entry for each arm, and are NaN where it has no value."""

    column: str
    kind: str  # "number", "date", "level", "other_levels", "missing", "vector" or "raw"
    level: str | None  # for "other_levels" and "vector", how many it stands for
    count: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    before: float  # the standardized mean difference between arms
    after: float  # the same under IPW


def baseline(evidence: Evidence) -> list[list[Characteristic]]:
    """The labeled rows' characteristics by arm ("Table 1"), as a list of lines for each of the user's columns.

    Imputed values are left out, and rows carry their `base_weight`.
    """
    schema = evidence.study.schema
    dates = {entry.name for entry in schema.parser.fields if entry.kind == "date"}
    blocks = [list(_lines(evidence, covariate, covariate.name in dates)) for covariate in schema.covariates]
    blank = np.full(len(evidence.study.arms), np.nan)
    for name in dict.fromkeys(entry.name for entry in schema.raw_only):
        blocks.append([Characteristic(name, "raw", None, blank, blank, blank, np.nan, np.nan)])
    return blocks


def observed_outcome(evidence: Evidence) -> Characteristic:
    """The outcome's line. It has no standardized differences, since it is not meant to balance."""
    y = evidence.study.labeled.y
    line = _numeric_line(evidence, evidence.study.roles.outcome, y, np.ones(len(y), dtype=bool))
    return replace(line, before=np.nan, after=np.nan)


def _lines(evidence: Evidence, covariate: Covariate, is_date: bool) -> Iterator[Characteristic]:
    """One covariate's lines: its values or levels, and then its missing cells if it has any."""
    name = covariate.name
    x = evidence.study.labeled.x[:, covariate.start : covariate.start + len(covariate.features)]
    seen = np.ones(len(x), dtype=bool)
    if covariate.n_missing:  # the last feature then marks the missing cells
        seen = x[:, -1] == 0
        x = x[:, :-1]

    if covariate.shape:
        elements = [_line(evidence, name, "vector", str(x.shape[1]), values, seen) for values in x.T]
        before, after = np.fmax.reduce(np.abs([(line.before, line.after) for line in elements]))
        yield replace(elements[0], before=before, after=after)
    elif covariate.levels is not None:
        yield from _level_lines(evidence, name, covariate.levels, x, seen)
    elif is_date:
        yield _line(evidence, name, "date", None, x[:, 0], seen)
    else:
        yield _numeric_line(evidence, name, x[:, 0], seen)
    if not seen.all():
        yield _line(evidence, name, "missing", None, (~seen).astype(float), np.ones_like(seen))


def _level_lines(
    evidence: Evidence, name: str, levels: Sequence[str], indicators: np.ndarray, seen: np.ndarray
) -> Iterator[Characteristic]:
    """A line for each common level of a category, and one for all the others."""
    if len(levels) == 2:  # one indicator codes both
        indicators = np.column_stack([1 - indicators, indicators])
    by_frequency = np.argsort(-indicators.sum(axis=0), kind="stable")
    n_shown = len(levels) if len(levels) <= _MOST_LEVELS else _MOST_LEVELS - 1
    shown, others = np.split(by_frequency, [n_shown])
    for index in np.sort(shown):
        yield _line(evidence, name, "level", levels[index], indicators[:, index], seen)
    if len(others):
        yield _line(evidence, name, "other_levels", str(len(others)), indicators[:, others].sum(axis=1), seen)


def _numeric_line(evidence: Evidence, name: str, values: np.ndarray, seen: np.ndarray) -> Characteristic:
    """A column of numbers, shown as a count if they are all 0 or 1."""
    if seen.any() and np.isin(values[seen], (0, 1)).all():
        return _line(evidence, name, "level", "1", values, seen)
    return _line(evidence, name, "number", None, values, seen)


def _line(
    evidence: Evidence, column: str, kind: str, level: str | None, values: np.ndarray, seen: np.ndarray
) -> Characteristic:
    """The arms' means and deviations, and the standardized mean difference (m₁ − m₀) / √(mean of the variances).

    The variances are those before weighting in both differences, so that only the means move.
    """
    members = evidence.members[seen]
    values = values[seen]
    origin = values[0] if len(values) else 0.0  # so that a constant has exactly no variance
    shifted = values - origin
    has_rows = members.any(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):  # an arm may have one value, or none
        unadjusted = np.where(members, evidence.base_weight[seen, None], 0)
        unadjusted = unadjusted / unadjusted.sum(axis=0)
        ipw = evidence.arm_weights[seen] / evidence.arm_weights[seen].sum(axis=0)
        mean = np.where(has_rows, shifted @ unadjusted, np.nan)
        ipw_mean = np.where(has_rows, shifted @ ipw, np.nan)
        variance = (unadjusted * np.square(shifted[:, None] - mean)).sum(axis=0)
        if kind in ("number", "date", "vector"):
            variance = variance / (1 - np.square(unadjusted).sum(axis=0))  # Bessel's correction
        pooled_deviation = np.sqrt(variance.mean())
        before = _difference(mean) / pooled_deviation
        after = _difference(ipw_mean) / pooled_deviation
    count = (values != 0) @ members.astype(int)
    return Characteristic(column, kind, level, count, mean + origin, np.sqrt(variance), before, after)


def _difference(means: np.ndarray) -> float:
    """Treated minus control, or with more arms the largest gap."""
    return means[1] - means[0] if len(means) == 2 else np.ptp(means)
