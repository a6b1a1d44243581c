"""What fit.diagnostics() returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from torchss.diagnostics.tables import Tables
from torchss.display.text import tables_html, tables_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    _tables: Tables

    @property
    def overlap(self) -> pd.DataFrame:
        """By arm: its labeled rows and their effective number, and over all labeled rows the range and clipping of
        the chance of that arm. The summary shows one propensity within each arm's rows instead.
        """
        return self._tables.overlap

    @property
    def balance(self) -> pd.DataFrame:
        """By covariate: the largest gap between arms' means, in standard deviations, before and after weighting."""
        return self._tables.balance

    @property
    def calibration(self) -> pd.DataFrame:
        """For each treated arm, in bins of the propensity: its mean, and the share that received the arm."""
        return self._tables.calibration

    @property
    def outcome_fit(self) -> pd.DataFrame:
        """By arm: R², root mean squared error and mean of the out-of-fold residuals."""
        return self._tables.outcome_fit

    @property
    def training_curves(self) -> pd.DataFrame:
        """For each built-in network, the best member's inner validation loss at each check, averaged over folds."""
        return self._tables.training_curves

    @property
    def labeling(self) -> pd.DataFrame:
        """By column: its means among labeled and unlabeled rows, and Pearson's χ² on at most four bins."""
        return self._tables.labeling

    @property
    def labeling_p_value(self) -> float | None:
        """Of the permutation test that labeled and unlabeled rows share a distribution; at least 0.002."""
        return self._tables.labeling_p_value

    @property
    def influence(self) -> pd.DataFrame:
        """The labeled rows by their share of the variance of the arms' means, indexed by position from 0."""
        return self._tables.influence

    def plots(self) -> dict[str, "Figure"]:
        """A figure for each table that has one and is not empty, by the table's name."""
        from torchss.display.plots import plot_tables

        return plot_tables(self._tables)

    def summary(self) -> str:
        """The warnings and the head of each table, as text. Data rows are counted from 1."""
        return tables_text(self._tables, self.warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables_html(self._tables, self.warnings)
