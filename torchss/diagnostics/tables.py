"""fit.diagnostics(): the tables behind the checks."""

from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from torchss.diagnostics.evidence import Evidence
from torchss.nuisance.crossfit import KnownPropensity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CALIBRATION_BINS = 8
_SHOWN_ROWS = 10
TOPICS = ("overlap", "balance", "calibration", "outcome_fit", "training_curves", "labeling", "influence")


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """Tables and plots about one split's nuisance models, from the labeled rows.

    A table is empty where it does not apply. None of them can show that no confounder is missing.

    Attributes:
        warnings: The doubts that the fit raised.

    Example:
        >>> fit.diagnostics().balance.columns.tolist()
        ['before', 'after']
    """

    warnings: tuple[str, ...]
    _evidence: Evidence

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """By arm: its labeled rows, their effective number, and the range and clipping of its propensity."""
        evidence, chance = self._evidence, self._evidence.fit.propensity
        columns = {
            "labeled": evidence.members.sum(axis=0),
            "effective_size": evidence.effective_sizes,
            "min_propensity": chance.min(axis=0),
            "max_propensity": chance.max(axis=0),
            "clipped": (chance < evidence.fit.floor).sum(axis=0),
        }
        return pd.DataFrame(columns, index=self._arms)[: len(self._arms) * self._has_treatment]

    @cached_property
    def balance(self) -> pd.DataFrame:
        """By covariate: the largest gap between arms' means, in standard deviations, before and after weighting."""
        evidence = self._evidence
        plain = evidence.members * evidence.base_weight[:, None]
        weights = {"before": plain / plain.sum(axis=0), "after": evidence.arm_weights}
        gaps = {name: np.ptp(weight.T @ evidence.z, axis=0) for name, weight in weights.items()}
        table = pd.DataFrame(gaps, index=pd.Index(evidence.names, name="covariate"))
        return table.sort_values("after", ascending=False)[: len(table) * self._has_treatment]

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """For each treated arm, in bins of the propensity: its mean, and the share that received the arm."""
        evidence, records = self._evidence, []
        for arm, level in list(enumerate(evidence.study.arms))[1:]:
            chance = evidence.fit.propensity[:, arm]
            bins = np.searchsorted(
                np.quantile(chance, np.arange(1, _CALIBRATION_BINS) / _CALIBRATION_BINS), chance
            )
            for number, own in enumerate(np.unique(bins), start=1):
                weight = evidence.base_weight * (bins == own) / evidence.base_weight[bins == own].sum()
                predicted, observed = weight @ chance, weight @ evidence.members[:, arm]
                error = np.sqrt(max(predicted * (1 - predicted), 0) * weight @ weight)
                records.append((level, number, int((bins == own).sum()), predicted, observed, error))
        columns = ["arm", "bin", "rows", "predicted", "observed", "std_error"]
        return pd.DataFrame(records, columns=columns).set_index(["arm", "bin"])

    @cached_property
    def outcome_fit(self) -> pd.DataFrame:
        """By arm: R², root mean squared error and mean of the out-of-fold residuals."""
        evidence = self._evidence
        average = evidence.members / evidence.members.sum(axis=0)
        rmse, bias = np.sqrt(evidence.residuals**2 @ average), evidence.residuals @ average
        return pd.DataFrame(
            {"r_squared": evidence.r_squared, "rmse": rmse, "mean_residual": bias}, index=self._arms
        )

    @cached_property
    def training_curves(self) -> pd.DataFrame:
        """For each built-in network, the best member's inner validation loss at each check, averaged over folds."""
        fit, curves = self._evidence.fit, {}
        if not isinstance(fit.propensity_model, KnownPropensity):
            curves["propensity"] = fit.propensity_model.training_curves()
        for level, model in zip(self._evidence.study.arms, fit.outcome_models, strict=True):
            curves["outcome" if level is None else f"outcome[{level}]"] = model.training_curves()
        columns = {name: pd.Series(own.mean(1).tolist()) for name, own in curves.items() if own is not None}
        return pd.DataFrame(columns).rename_axis("check")

    @cached_property
    def labeling(self) -> pd.DataFrame:
        """By column: its means among labeled and unlabeled rows, and Pearson's χ² on at most four bins."""
        own = self._evidence.comparison
        if own is None:
            return pd.DataFrame()
        columns = {"labeled": own.means[0], "unlabeled": own.means[1], "chi_squared": own.statistics}
        table = pd.DataFrame(
            columns | {"df": own.degrees_of_freedom}, index=pd.Index(own.names, name="column")
        )
        return table.sort_values("chi_squared", ascending=False)

    @property
    def labeling_p_value(self) -> float | None:
        """Of the permutation test that labeled and unlabeled rows share a distribution; at least 0.002."""
        return None if self._evidence.comparison is None else self._evidence.comparison.p_value

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The labeled rows by their share of the variance of the arms' means, indexed by position from 0."""
        evidence, labeled = self._evidence, self._evidence.study.labeled
        columns = {
            "arm": self._arms[labeled.arm],
            "outcome": labeled.y,
            "predicted": labeled.y - evidence.residuals,
            "propensity": evidence.fit.own_propensity(labeled.arm),
            "variance_share": evidence.influence_shares,
        }
        table = pd.DataFrame(columns, index=pd.Index(evidence.study.positions.copy(), name="position"))
        return table.sort_values("variance_share", ascending=False)

    def plots(self) -> dict[str, "Figure"]:
        """A figure for each table that has one and is not empty, by the table's name."""
        from torchss.display.diagnostic_plots import PLOTS

        return {topic: draw(self) for topic, draw in PLOTS.items() if len(getattr(self, topic))}

    def summary(self) -> str:
        """The warnings and the head of each table, as text."""
        tables = [
            f"{title}\n{table.to_string(float_format=short)}" for title, table in self._heads().values()
        ]
        return "\n\n".join([*(f"Warning: {message}" for message in self.warnings), *tables])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        tables = [
            f"<h4>{escape(title)}</h4>{table.to_html(float_format=short)}"
            for title, table in self._heads().values()
        ]
        return "".join([*(f"<p><b>Warning:</b> {escape(message)}</p>" for message in self.warnings), *tables])

    def _heads(self) -> dict[str, tuple[str, pd.DataFrame]]:
        heads = {}
        for topic in TOPICS:
            table, title = getattr(self, topic), topic.replace("_", " ").capitalize()
            if topic == "labeling" and len(table):
                title += f": permutation test p = {self.labeling_p_value:.2g}"
            if topic in ("balance", "labeling", "influence") and len(table) > _SHOWN_ROWS:
                table, title = table[:_SHOWN_ROWS], f"{title} (the largest {_SHOWN_ROWS} of {len(table):,})"
            if len(table) and topic != "training_curves":
                heads[topic] = title, table
        return heads

    @property
    def _has_treatment(self) -> bool:
        return len(self._evidence.study.arms) > 1

    @property
    def _arms(self) -> pd.Index:
        return pd.Index(self._evidence.study.arms if self._has_treatment else ["all"], name="arm")


def short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
