"""The public `Diagnostics`: the diagnostic tables, joined to their text and plots."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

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

    def plots(self) -> dict[str, "Figure"]:
        """A figure for each table that has one and is not empty, by the table's name."""
        from torchss.display.plots import plot_tables

        return plot_tables(self)

    def summary(self) -> str:
        """The warnings and the head of each table, as text. Data rows are counted from 1."""
        return tables_text(self, self.warnings)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables_html(self, self.warnings)
