"""The tables behind the checks. `api.diagnostics` says what each holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchss.diagnostics.evidence import Evidence

_CALIBRATION_BINS = 8  # a few hundred labels then leave some dozens in each


@dataclass(frozen=True, eq=False, repr=False)
class Tables:
    evidence: Evidence

    @cached_property
    def overlap(self) -> pd.DataFrame:
        evidence, chance = self.evidence, self.evidence.fit.propensity
        columns = {
            "labeled": evidence.members.sum(axis=0),
            "effective_size": evidence.effective_sizes,
            "min_propensity": chance.min(axis=0),
            "max_propensity": chance.max(axis=0),
            "clipped": (chance < evidence.fit.floor).sum(axis=0),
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
        arms, chance = evidence.study.arms, evidence.fit.propensity
        clipped = chance < evidence.fit.floor
        for shown in self.compared_arms:
            bounded = clipped[:, shown] if len(arms) > 2 else clipped[:, 0] | clipped[:, 1]
            for arm, rows, size in zip(arms, evidence.members.T, evidence.effective_sizes, strict=True):
                spread = np.quantile(chance[rows, shown], [0, 0.05, 0.5, 0.95, 1])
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
            chance = evidence.fit.propensity[:, arm]
            bins = np.searchsorted(
                np.quantile(chance, np.arange(1, _CALIBRATION_BINS) / _CALIBRATION_BINS), chance
            )
            for number, code in enumerate(np.unique(bins), start=1):
                weight = evidence.base_weight * (bins == code) / evidence.base_weight[bins == code].sum()
                predicted, observed = weight @ chance, weight @ evidence.members[:, arm]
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
