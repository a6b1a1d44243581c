"""What a command writes besides its standard output: notes, spreadsheets and the report."""

import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

import torchss
from torchss.cli.options import Options
from torchss.io.spreadsheet import write_spreadsheet


def tell(kind: str, messages: Iterable[str]) -> None:
    for message in messages:
        print(f"torchss: {kind}: {message}", file=sys.stderr)


def write_report(fit: torchss.Fit, results: list[torchss.Result], options: Options) -> None:
    if options.report is not None:
        intervals: dict[str, Any] = {"level": options.level, "simultaneous": options.simultaneous}
        fit.report(options.report, results, row_level=not options.no_row_level, **intervals)


def write_sheet(path: str, frame: pd.DataFrame, **others: pd.DataFrame) -> None:
    tell_of_formulas(write_spreadsheet(path, frame, **others))


def tell_of_formulas(marked: int) -> None:
    if marked:
        note = (
            f"{marked:,} cells would run as formulas, and were given a leading apostrophe. "
            "Remove it before merging, or write .xlsx, which keeps them as they are."
        )
        tell("note", [note])
