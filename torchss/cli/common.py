"""Steps that the subcommands share: obtaining the fit, and writing files and messages.

Standard output is kept for the result, so notes and warnings go to standard error.
"""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pandas as pd

import torchss
from torchss.api.requests import saves_only_by_pickle
from torchss.cli.catalogue import build_encoders, build_model, instantiate
from torchss.cli.checks import data_file
from torchss.cli.options import Options, PredictOptions, Use
from torchss.errors import InputError
from torchss.io.spreadsheet import write_spreadsheet


def obtain_fit(options: Options) -> torchss.Fit:
    """Train or load the fit, and save it if that was asked for."""
    if options.save and not options.allow_pickle:
        _refuse_unsavable(options)
    fit = _fit(options) if options.load is None else load_fit(options.load, options)
    if options.save is not None:  # first, so that a failing estimand does not cost the training
        fit.save(options.save, allow_pickle=options.allow_pickle)
    return fit


def _refuse_unsavable(options: Options) -> None:
    """Say before the training that a learner could not be saved after it."""
    for argument in ("propensity_model", "outcome_model"):
        choice = getattr(options, argument)
        class_path = choice.get("class_path") if isinstance(choice, dict) else None
        if class_path and saves_only_by_pickle(build_model(choice), argument):
            raise InputError(f"{class_path} can be saved only by pickle. Add --allow-pickle, or drop --save.")


def load_fit(path: str, options: Options | PredictOptions) -> torchss.Fit:
    encoders = build_encoders(options.encoders)
    arguments = _arguments(options, Use.FIT_AND_LOAD)
    return torchss.load(path, allow_pickle=options.allow_pickle, encoders=encoders, **arguments)


def _fit(options: Options) -> torchss.Fit:
    assert options.file is not None
    data = data_file(options.file, options)
    return torchss.fit(data, **_arguments(options, Use.FIT, Use.FIT_AND_LOAD, Use.DISPLAY))


def _arguments(options: Options | PredictOptions, *uses: Use) -> dict[str, Any]:
    """The options as Python objects. Most are that already."""
    builders: dict[str, Callable[[Any], Any]] = {
        "unlabeled": partial(data_file, options=options),
        "labels": partial(data_file, options=options),
        "propensity_model": build_model,
        "outcome_model": build_model,
        "trainer": instantiate,
    }
    return {
        name: builders[name](value) if name in builders else value
        for name, value in options.given(*uses).items()
    }


def tell(kind: str, messages: Iterable[str]) -> None:
    """Print messages of one kind, "note" or "warning", to standard error."""
    for message in messages:
        print(f"torchss: {kind}: {message}", file=sys.stderr)


def write_report(fit: torchss.Fit, results: list[torchss.Result], options: Options) -> None:
    if options.report is not None:
        intervals: dict[str, Any] = {"level": options.level, "simultaneous": options.simultaneous}
        fit.report(
            options.report,
            results,
            row_level=not options.no_row_level,
            names=options.display_names,
            **intervals,
        )


def write_sheet(path: str, frame: pd.DataFrame, **others: pd.DataFrame) -> None:
    """Write a CSV file or a workbook, in which `others` become further sheets."""
    tell_of_formulas(write_spreadsheet(path, frame, **others))


def tell_of_formulas(marked: int) -> None:
    """Say how many cells of a CSV file were changed to keep them from running as formulas."""
    if marked:
        note = (
            f"{marked:,} cells would run as formulas, and were given a leading apostrophe. "
            "Remove it before merging, or write .xlsx, which keeps them as they are."
        )
        tell("note", [note])
