"""The diagnostic tables of one split.

`Tables` defines each table of the public `Diagnostics`, which adds only the ways to show them. The functions after
it give the tables that only the summary and the report use.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchss.diagnostics.evidence import Evidence, largest_gaps

_CALIBRATION_BINS = 8  # a few hundred labels then leave some dozens in each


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
            "outcome": evidence.outcome,
            "predicted": evidence.outcome - evidence.final_residuals,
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
