"""The main table, read whole: without its rows of weight zero, with its labels, and with the outcome as numbers."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchss.data.fields import design_fields
from torchss.data.keys import key_cells
from torchss.data.labels import Labels
from torchss.data.outcomes import code_event, read_outcomes
from torchss.data.places import PlacedCells, read_columns, weighted_rows
from torchss.data.roles import Roles
from torchss.errors import Finding, InputError, fact
from torchss.io.cells import Cells
from torchss.io.table import Table


@dataclass(frozen=True)
class MainTable:
    table: Table
    frame: pd.DataFrame
    places: np.ndarray  # of the frame's rows in the table
    n_rows: int  # of the table
    # Kept apart from the frame, whose cells are read by the file's units and missing codes.
    outcome: np.ndarray
    outcome_values: list[Hashable] | None
    findings: list[Finding]

    def cells(self, name: str) -> Cells:
        return PlacedCells(self.frame[name], self.table, self.table.name, places=self.places)


def read_main(
    table: Table, roles: Roles, event: Hashable, sheet: Table | None, second: Table | None
) -> MainTable:
    design = design_fields(roles)
    names = [*(entry.name for entry in design), *(roles.covariates or []), *roles.surrogates]
    names += [str(roles.key)] * (sheet is not None)
    whole = read_columns(table, [name for name in names if name in table.columns])
    frame, places = weighted_rows(whole, roles.weights, table, table.name)
    if not len(frame):
        raise InputError(f"Every weight in {roles.weights!r} is zero. Check the column.")
    given = None
    if roles.outcome in frame:
        given = read_outcomes(PlacedCells(frame[roles.outcome], table, table.name, places=places))
    frame, findings = frame.copy(deep=False), []
    if sheet is not None:
        labels = Labels(sheet, roles, key_cells(whole[roles.key], table.name), second)
        given, findings = labels.outcomes(given, places), labels.findings
        for entry in design:
            if (column := labels.design_column(entry)) is None:
                continue
            column = column[places]
            if entry.name in frame:
                # The data's are those of an earlier wave, so they serve only labels that the sheet lacks.
                needed = pd.isna(column) & given.values.notna().to_numpy()
                if needed.any():
                    column = np.where(needed, frame[entry.name].to_numpy(dtype=object), column)
                findings.append(fact("column_from_labels", column=entry.name, table=sheet.name))
            frame[entry.name] = column
    assert given is not None  # the roles found the outcome in one table or the other
    outcome, outcome_values = code_event(given, event, roles.outcome)
    return MainTable(table, frame, places, len(whole), outcome, outcome_values, findings)
