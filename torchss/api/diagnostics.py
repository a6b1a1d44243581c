"""The public `Diagnostics`: the diagnostic tables, joined to their text and plots."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from torchss.data.index import under_index
from torchss.diagnostics.tables import Tables
from torchss.display.text import tables_html, tables_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Tables):
    """Tables and plots about one split's nuisance models, from the labeled rows.

    A table is empty where it does not apply. None of them can show that no confounder is missing.

    Attributes:
        warnings: The warnings that the fit raised.

    Example:
        >>> fit.diagnostics().balance.columns.tolist()
        ['before', 'after']
    """

    warnings: tuple[str, ...]

    @cached_property
    def influence(self) -> pd.DataFrame:
        """The labeled rows by their share of the variance of the arms' means, under the data's own index.

        A row's ``position`` is the index if the data has only the default one, and otherwise the last column.
        """
        return under_index(self._by_position.influence, self.evidence.study.index)

    @cached_property
    def _by_position(self) -> Tables:
        """The tables for text and plots, which never show the index."""
        return Tables(self.evidence)

    def plots(self) -> dict[str, "Figure"]:
        """A figure for each table that has one and is not empty, by the table's name."""
        from torchss.display.plots import plot_tables

        return plot_tables(self._by_position)

    def summary(self) -> str:
        """The warnings and the head of each table, as text. Data rows are counted from 1."""
        return tables_text(self._by_position, self.warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables_html(self._by_position, self.warnings)
