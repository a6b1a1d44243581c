"""torchss choose on a table with no labels yet: what it reads in place of a fit."""

import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchss.cli.checks import first_labels, named_roles
from torchss.cli.options import ChooseOptions
from torchss.data.first_sample import first_sample
from torchss.data.ingest.keys import read_column
from torchss.errors import InputError
from torchss.io.cells.values import Cells, label
from torchss.io.table import Table

_MOST_LEVELS = 10  # of a column whose values are strata as they are
_SCORE_GROUPS = 4  # into which a number with more values is cut
_SLIP = 0.85  # of likeness between two names, above which one is probably the other misspelled


def draw_first_wave(options: ChooseOptions, tables: Sequence[Table]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The plan, and a table of its strata."""
    assert options.n is not None and options.outcome is not None
    if options.report or options.save:
        raise InputError("There are no labels yet, so there is no fit for --report or --save. Drop them.")
    table = tables[0]
    named = [options.key, *(options.surrogates or ()), *(options.stratify or ())]
    named += [*(options.covariates or ()), *(options.exclude or ()), *(options.show or ())]
    if options.expensive == "outcome" or table.find(options.treatment):
        named.append(options.treatment)
    found = [table.require(name, "named") for name in named if name]
    others = [name for name in table.columns if name not in found]
    for role, name in named_roles(options).reviewable.items():
        near = difflib.get_close_matches(name, others, 1, _SLIP)
        if near and name in first_labels(options) and table.find(name) is None:
            raise InputError(
                f"The {role} column {name!r} is not in {table.name}. Did you mean {near[0]!r}? If no "
                f"{role} is known yet, add --exclude {near[0]} to draw a first sample."
            )
    n_rows = sum(len(read_column(each, each.columns[0], "first")) for each in tables)
    groups = {name: _groups(tables, name) for name in options.stratify or ()}
    strata = pd.DataFrame(groups or {"stratum": np.full(n_rows, "all")})
    stratum = strata.groupby(list(strata)).ngroup().to_numpy()
    chosen, labeling = first_sample(stratum, options.n, options.seed)
    plan = pd.DataFrame({"chosen": chosen, "before": 0.0, "labeling": labeling})
    counts = plan["chosen"].groupby([strata[name] for name in strata]).agg(["size", "sum"])
    return plan, counts.set_axis(["rows", "chosen"], axis=1)


def _groups(tables: Sequence[Table], name: str) -> np.ndarray:
    """(rows,) a column's strata by name: its values, or the quarters of a score. Blanks are a stratum too."""
    column = pd.concat([read_column(table, name, "--stratify") for table in tables], ignore_index=True)
    cells = Cells(column, tables[0], tables[0].name)
    codes, values = cells.distinct()
    if len(values) <= _MOST_LEVELS:
        return np.array(["(blank)" if value is None else label(value) for value in values])[codes]
    if cells.kind() != "number":
        raise InputError(
            f"--stratify takes a number or at most {_MOST_LEVELS} categories, and {name!r} of {tables[0].name} "
            f"has {len(values):,}. Group them first."
        )
    numbers = cells.numbers()
    cuts = np.unique(np.nanquantile(numbers, np.arange(1, _SCORE_GROUPS) / _SCORE_GROUPS))
    names = [*(f"up to {cut:g}" for cut in cuts), f"over {cuts[-1]:g}"]
    numbered = np.array([f"{number}: {text}" for number, text in enumerate(names, 1)])
    return np.where(np.isnan(numbers), "(blank)", numbered[np.searchsorted(cuts, numbers)])
