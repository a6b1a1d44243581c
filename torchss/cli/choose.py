"""torchss choose: write the rows to review next, and say what to expect of them.

With no labels yet the rows are a random sample, and otherwise a fit says which are worth most. Once the sheet is
filled in, it is the --labels file of the next fit, or of the next wave.
"""

import math
import shlex
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import torchss
from torchss.api.fitted import contents_of, plan_wave
from torchss.api.result import unwrap
from torchss.cli.catalogue import build_estimands, estimand_names, for_censored_time
from torchss.cli.checks import data_file, has_no_labels, is_empty, named_roles
from torchss.cli.common import obtain_fit, tell, tell_of_formulas, write_report
from torchss.cli.first_wave import draw_first_wave
from torchss.cli.options import ChooseOptions
from torchss.cli.sheet import LabelColumn, Written, shown_columns, write_review
from torchss.data.ingest.keys import read_column, read_keys
from torchss.data.ingest.labels import named_values
from torchss.data.study import Study
from torchss.display import export
from torchss.display.description import censoring_fields
from torchss.display.text import wrap
from torchss.errors import InputError
from torchss.io.cells.values import Cells, label
from torchss.io.readers import open_table
from torchss.io.table import Table, fold_name

_FORECAST_LEVEL = 0.95  # of the widths that Fit.choose_labels forecasts


def choose(options: ChooseOptions) -> str:
    """Draw the rows, write the sheet, and return the text for standard output."""
    assert options.n is not None and options.output is not None
    paths = [path for path in (options.file, options.unlabeled) if path and options.file]
    tables = [open_table(data_file(path, options), path) for path in paths]
    keys = None if options.key is None else read_keys(tables, options.key)
    shown = shown_columns(tables, options.show or ())
    if tables and has_no_labels(options, tables[0]):
        return _first_wave(options, tables, keys, shown)
    if options.stratify:
        raise InputError(
            "--stratify is for the first sample, and some labels are known already. Drop it, and name the "
            "column in --surrogates or --covariates, which guide the later waves."
        )

    estimands = build_estimands(options)
    fit = obtain_fit(_for_fitting(options))
    contents = contents_of(fit)
    if (suited := for_censored_time(options, contents.study.censoring)) is not None:
        options = suited
        estimands = build_estimands(options)
    assert options.n is not None
    plan = plan_wave(fit, options.n, estimands[0], options.seed)
    if options.load is not None and (keys is not None or shown):
        n_rows = len(keys if keys is not None else next(iter(shown.values())))
        _refuse_other_data(fit, tables[0], n_rows, len(plan))
    (result,) = fit.estimate(estimands)
    written = write_review(
        options, plan, keys, _label_columns(contents.study, len(plan), options), shown, tables
    )
    if contents.study.label_is_treatment:
        _warn_if_unblinded(shown, [contents.study.roles.outcome, *contents.study.roles.surrogates])
    tell_of_formulas(written.n_marked)
    write_report(fit, [result], options)
    widths = _widths(plan, result, options.level)
    if not options.json:
        return _text(options, fit, widths, written, result.warnings)

    tell("warning", result.warnings)
    (name,) = estimand_names(options)
    estimates, _ = unwrap(result)
    answers = export.Answers([(name, estimates)], options.level, simultaneous=False)
    rows = widths.assign(estimand=name).to_dict("records")
    heading = answers.heading(contents.study) | censoring_fields(contents.study)
    return export.as_json(heading | _files(options, written) | {"results": rows})


def _first_wave(
    options: ChooseOptions, tables: Sequence[Table], keys: pd.Series | None, shown: dict[str, np.ndarray]
) -> str:
    """Draw a random sample, which takes no fit."""
    assert options.outcome is not None
    plan, strata = draw_first_wave(options, tables)
    table = tables[0]
    blank = np.full(len(plan), np.nan)
    columns = {
        role: LabelColumn(table.find(name) or name, blank)
        for role, name in named_roles(options).reviewable.items()
        if is_empty(table, name)
    }
    if "status" in columns:  # the default words are read back without a guess
        statuses = [options.event or "event", *(options.censored or ["censored"])]
        columns["status"] = replace(columns["status"], choices=statuses)
    labels = _for_reviewers(columns, options, is_censored=options.status is not None)
    names = [column.name for column in labels]
    if options.expensive == "treatment":
        _warn_if_unblinded(shown, [options.outcome, *(options.surrogates or ()), *(options.stratify or ())])
    written = write_review(options, plan, keys, labels, shown, tables)
    tell_of_formulas(written.n_marked)
    if options.json:
        counts = {"n_labeled": 0, "n_unlabeled": len(plan), "results": []}
        return export.as_json(_files(options, written) | counts)
    opening = (
        f"{tables[0].name} has no values of {_quoted(names)} yet, so this is a first, random sample. "
        f"Wrote {Path(options.output or '')}: {options.n:,} rows to review, of {len(plan):,}."
    )
    counts_by_stratum = ["", strata.reset_index().to_string(index=False)] if options.stratify else []
    return "\n".join([*wrap([opening]), *counts_by_stratum, "", *_next_steps(options, names, written)])


def _warn_if_unblinded(shown: dict[str, np.ndarray], hints: Sequence[str]) -> None:
    """A reviewer who sees the guess or the outcome may lean towards it, and no correction can undo that."""
    seen = [name for name in shown if fold_name(name) in map(fold_name, hints)]
    if seen:
        message = (
            f"The sheet shows {_quoted(seen)}, which may sway the review of the treatment and bias the effect. "
            "For a blind review, leave that out of --show."
        )
        tell("warning", [message])


def _quoted(names: Sequence[str]) -> str:
    *first, last = map(repr, names)
    return f"{', '.join(first)} and {last}" if first else last


def _files(options: ChooseOptions, written: Written) -> dict[str, object]:
    return {"n_chosen": options.n, "output": options.output, "design_file": str(written.design_file)}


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
    if study.label_is_treatment and table.find(study.roles.label) is not None:
        is_filled = pd.notna(
            named_values(Cells(read_column(table, study.roles.label, "treatment"), table, table.name))
        )
        known = np.r_[study.positions, study.schema.weightless]
        if not np.isin(np.flatnonzero(is_filled), known).all():
            raise _moved("treatments", table)
    if study.outcome_values is not None or table.find(study.roles.outcome) is None:
        return  # the outcomes are words, or came from a table of their own
    outcome = Cells(read_column(table, study.roles.outcome, "outcome"), table, table.name).numbers()
    if len(outcome) <= study.positions.max() or not np.allclose(
        outcome[study.positions], study.labeled.y, atol=0
    ):
        raise _moved("outcomes", table)


def _moved(what: str, table: Table) -> InputError:
    return InputError(
        f"The {what} in {table.name} are not where the saved fit had them, so its keys would name the wrong "
        "rows. Give the file as it was, or fit again without --load."
    )


def _label_columns(study: Study, n_rows: int, options: ChooseOptions) -> list[LabelColumn]:
    """The columns that reviewers fill in, with the labels so far in the user's own words."""
    builders = {"outcome": _outcome_column, "status": _status_column, "treatment": _treatment_column}
    columns = {role: builders[role](study, n_rows) for role in study.label_columns}
    return _for_reviewers(columns, options, is_censored=study.censoring is not None)


def _for_reviewers(
    columns: dict[str, LabelColumn], options: ChooseOptions, is_censored: bool
) -> list[LabelColumn]:
    """The columns of each role, with --choices as the dropdown of the status, or else of the first."""
    columns = dict(columns)
    role = "status" if "status" in columns else next(iter(columns))
    columns[role] = replace(columns[role], choices=options.choices or columns[role].choices)
    if is_censored:
        instruction = (
            f"Under '{columns['outcome'].name}', write the time from the start of follow-up to the event, as a number "
            "and not a date. If there was no event, write the time to the last contact."
        )
        columns["outcome"] = replace(columns["outcome"], instruction=instruction)
    return list(columns.values())


def _status_column(study: Study, n_rows: int) -> LabelColumn:
    censoring = study.censoring
    assert censoring is not None
    status = np.full(n_rows, np.nan, dtype=object)
    status[study.positions] = np.array(study.status_values, dtype=object)
    choices = [censoring.event, *censoring.competing, *(censoring.censored or ["censored"])]
    return LabelColumn(str(study.roles.status), status, [label(choice) for choice in choices])


def _treatment_column(study: Study, n_rows: int) -> LabelColumn:
    treatment = np.full(n_rows, np.nan, dtype=object)
    treatment[study.positions] = np.array(study.arms, dtype=object)[study.labeled.arm]
    return LabelColumn(str(study.roles.treatment), treatment, [label(arm) for arm in study.arms])


def _outcome_column(study: Study, n_rows: int) -> LabelColumn:
    outcome = np.full(n_rows, np.nan)
    outcome[study.positions] = study.labeled.y
    choices: Sequence[Hashable] = ()
    if study.outcome_values is not None:
        outcome = pd.Series(outcome).map(dict(enumerate(study.outcome_values))).to_numpy()
        choices = study.outcome_values[::-1]
    elif study.censoring is None and len(values := np.unique(study.labeled.y)) == 2:
        choices = [f"{value:.15g}" for value in values[::-1]]
    return LabelColumn(study.roles.outcome, outcome, choices)


def _text(
    options: ChooseOptions,
    fit: torchss.Fit,
    widths: pd.DataFrame,
    written: Written,
    warnings: tuple[str, ...],
) -> str:
    """What was written, the forecast widths, and what to do next."""
    table = (
        widths.set_index("name")
        .rename_axis(None)
        .set_axis(["now", "with these", "with as many at random", "with every row"], axis=1)
    )
    shown = table.map(lambda width: "unknown" if math.isnan(width) else f"{width:.4g}")
    opening = (
        f"Wrote {Path(options.output or '')}: {options.n:,} rows to review, then the {fit.n_labeled:,} that have a "
        f"label{', then all others' if options.all_rows else ''}."
    )
    steps = _next_steps(options, list(contents_of(fit).study.label_columns.values()), written)
    heading = f"Width of the {100 * options.level:g}% interval, as forecast from the present labels:"
    return "\n".join(
        [*wrap([opening]), "", heading, shown.to_string(), "", *steps, *wrap(warnings, "Warning: ")]
    )


def _reads_back(options: ChooseOptions) -> bool:
    """Whether the sheet can be given as --labels, which is matched to the main file's rows."""
    has_keys = options.key is not None or options.load is None
    return has_keys and options.file is not None and options.unlabeled is None


def _next_steps(options: ChooseOptions, names: Sequence[str], written: Written) -> list[str]:
    """How to bring the filled-in sheet back."""
    key = written.key
    labeling = written.labeling
    fill = f"Next, fill in {_quoted(names)} where {written.review!r} is yes, from the top down and skipping no row."
    if Path(options.output or "").suffix.lower() == ".csv":
        fill += f" CSV cannot hide {labeling!r}, which may hint at a row's arm or surrogate."
        fill += " For a blind review, write .xlsx."
    if _reads_back(options):
        assert options.file is not None
        keyed = ["--key", key] if options.key else []
        flags = ["--labels", options.output or "", *keyed, "--labeling", labeling]
        if options.key is None:
            fill += (
                f" With no --key, the sheet names rows by number, so leave {options.file} exactly as it is."
            )
        then = (
            f"Keep {written.design_file} beside the sheet or the data. Then run this, with the "
            "study's options for the dots. The sheet carries its probabilities, so the last flag is optional."
        )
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
        f"Finish them all, and merge the sheet's {_quoted([*names, labeling])} columns into the data by {by}. "
        f"Then run torchss estimate with --labeling {labeling}, without which the estimate is wrong.{apart}"
    )
    return wrap([f"{fill} {merge}"])
