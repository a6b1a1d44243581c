"""torchss choose: write the rows to review next, and say what to expect of them.

The sheet has a key, a review mark, the outcome and each row's probability of being labeled. Once its outcomes
are filled in, it is the --labels file of the next fit.
"""

import math
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import torchss
from torchss.api.fitted import contents_of
from torchss.api.result import unwrap
from torchss.cli.catalogue import build_estimands, estimand_names
from torchss.cli.checks import data_file
from torchss.cli.common import obtain_fit, tell, write_report, write_sheet
from torchss.cli.options import ChooseOptions
from torchss.data.ingest.keys import read_column, read_keys, refuse_repeats
from torchss.display import export
from torchss.display.text import wrap
from torchss.errors import InputError
from torchss.io.cells.values import Cells
from torchss.io.readers import open_table
from torchss.io.table import Table, fold_name

_FORECAST_LEVEL = 0.95  # of the widths that Fit.choose_labels forecasts


def choose(options: ChooseOptions) -> str:
    """Fit or load, draw the rows, write the sheet, and return the text for standard output."""
    assert options.n is not None and options.output is not None
    estimands = build_estimands(options)
    paths = [path for path in (options.file, options.unlabeled) if path and options.key is not None]
    tables = [open_table(data_file(path, options), path) for path in paths]
    keys = None if options.key is None else read_keys(tables, options.key)

    fit = obtain_fit(_for_fitting(options))
    plan = fit.choose_labels(options.n, estimands[0], options.seed)
    if keys is not None and options.load is not None:
        _refuse_other_data(fit, tables[0], len(keys), len(plan))
    sheet = _sheet(fit, plan, keys, options.all_rows)
    (result,) = fit.estimate(estimands)
    write_report(fit, [result], options)
    write_sheet(options.output, sheet)
    widths = _widths(plan, result, options.level)
    if not options.json:
        return _text(options, fit, widths, list(sheet.columns), result.warnings)

    tell("warning", result.warnings)
    (name,) = estimand_names(options)
    estimates, _ = unwrap(result)
    answers = export.Answers([(name, estimates)], options.level, simultaneous=False)
    rows = widths.assign(estimand=name).to_dict("records")
    chosen = {"n_chosen": options.n, "output": options.output, "results": rows}
    return export.as_json(answers.heading(contents_of(fit).study) | chosen)


def _widths(plan: pd.DataFrame, result: torchss.Result, level: float) -> pd.DataFrame:
    """Each interval's width at this level: now, with the chosen labels, with as many random ones, and with all."""
    widths = pd.DataFrame(plan.attrs).rename(columns={"names": "name"})
    if level != _FORECAST_LEVEL:
        widths["width"] = np.ptp(result.conf_int(level), axis=1)
        if np.isfinite(widths["expected_width"]).any():
            scale = result.expected_width(level=level) / result.expected_width()
            widths[["expected_width", "random_width", "all_labeled_width"]] *= scale[:, None]
    return widths


def _for_fitting(options: ChooseOptions) -> ChooseOptions:
    """A loaded fit leaves the files to the keys and the seed to the draw."""
    if options.load is None:
        return options
    streamed = options.unlabeled if options.key is None else None
    return replace(options, file=None, key=None, seed=0, unlabeled=streamed)


def _refuse_other_data(fit: torchss.Fit, table: Table, n_keys: int, n_rows: int) -> None:
    """A saved fit holds no keys, so the file that supplies them must have the same rows in the same order."""
    study = contents_of(fit).study
    if n_keys != n_rows:
        raise InputError(
            f"The saved fit has {n_rows:,} rows, and there are {n_keys:,} keys. Give the files that it was "
            "fitted on, with --unlabeled if it had a second one."
        )
    if study.outcome_values is not None or table.find(study.roles.outcome) is None:
        return  # the outcomes are words, or came from a table of their own
    outcome = Cells(read_column(table, study.roles.outcome, "outcome"), table, table.name).numbers()
    if len(outcome) <= study.positions.max() or not np.allclose(
        outcome[study.positions], study.labeled.y, atol=0
    ):
        raise InputError(
            f"The outcomes in {table.name} are not where the saved fit had them, so its keys would name the wrong "
            "rows. Give the file as it was, or fit again without --load."
        )


def _sheet(fit: torchss.Fit, plan: pd.DataFrame, keys: pd.Series | None, all_rows: bool) -> pd.DataFrame:
    """The rows to review, then the labeled rows, then all others if they are asked for."""
    study = contents_of(fit).study
    chosen = plan["chosen"].to_numpy()
    outcome = np.full(len(plan), np.nan)
    outcome[study.positions] = study.labeled.y
    is_labeled = ~np.isnan(outcome)
    groups = [chosen, is_labeled]
    if all_rows:
        groups.append(~chosen & ~is_labeled)
    order = np.concatenate([np.flatnonzero(group) for group in groups])
    if keys is None:
        keys = pd.Series(np.arange(1, len(plan) + 1), name=_free_name("row", study.roles.outcome))
    else:
        refuse_repeats(keys, chosen)
    if keys.name == study.roles.outcome:
        raise InputError(f"{keys.name!r} is both the key and the outcome. Name two columns.")
    taken = (str(keys.name), study.roles.outcome)
    if study.outcome_values is not None:
        words = dict(enumerate(study.outcome_values))
        outcome = pd.Series(outcome).map(words).to_numpy()
    columns = {
        keys.name: keys.to_numpy(),
        _free_name("review", *taken): np.where(chosen, "yes", "no"),
        study.roles.outcome: outcome,
        _free_name("labeling", *taken): plan["labeling"].to_numpy(),
    }
    return pd.DataFrame({name: values[order] for name, values in columns.items()})


def _free_name(name: str, *taken: str) -> str:
    """A name for one of our columns that the user's columns do not have."""
    while fold_name(name) in map(fold_name, taken):
        name += "_2"
    return name


def _text(
    options: ChooseOptions,
    fit: torchss.Fit,
    widths: pd.DataFrame,
    columns: list[str],
    warnings: tuple[str, ...],
) -> str:
    """What was written, the forecast widths, and what to do next."""
    table = (
        widths.set_index("name")
        .rename_axis(None)
        .set_axis(["now", "with these", "with as many at random", "with every row"], axis=1)
    )
    shown = table.map(lambda width: "unknown" if math.isnan(width) else f"{width:.4g}")
    written = (
        f"Wrote {Path(options.output or '')}: {options.n:,} rows to review, then the {fit.n_labeled:,} that have a "
        f"label{', then all others' if options.all_rows else ''}."
    )
    steps = _next_steps(options, *columns)
    heading = f"Width of the {100 * options.level:g}% interval, as forecast from the present labels:"
    return "\n".join(
        [*wrap([written]), "", heading, shown.to_string(), "", *steps, *wrap(warnings, "Warning: ")]
    )


def _next_steps(options: ChooseOptions, key: str, review: str, outcome: str, labeling: str) -> list[str]:
    """How to bring the filled-in sheet back. The other arguments are the names of its columns."""
    fill = f"Next, fill in {outcome!r} on every row where {review!r} is yes: skipping some would bias the estimate."
    if options.key and options.file and not options.unlabeled:  # --labels is matched to the main file's rows
        flags = ["--labels", options.output or "", "--key", key, "--labeling", labeling]
        then = "Then run this, with the options of this fit for the dots. Without --labeling the estimate is wrong."
        return [
            *wrap([f"{fill} {then}"]),
            "",
            f"  torchss estimate {shlex.quote(options.file)} ... {shlex.join(flags)}",
        ]
    if options.key:
        by = repr(key)
        apart = f" Keep {key!r} out of the covariates, with --key."
    else:
        by = f"{key!r} (the data row, counted from 1 and on through any unlabeled file)"
        apart = ""
    merge = (
        f"Merge the sheet's {outcome!r} and {labeling!r} columns into the data by {by}. Then run torchss "
        f"estimate with --labeling {labeling}, without which the estimate is wrong.{apart}"
    )
    return wrap([f"{fill} {merge}"])
