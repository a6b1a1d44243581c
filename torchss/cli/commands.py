"""What the commands do. Each returns the text for standard output."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import pandas as pd

import torchss
from torchss.api.fitted import contents_of
from torchss.api.pickling import saves_only_by_pickle
from torchss.api.result import unwrap
from torchss.api.scores import has_bounds
from torchss.api.sensitivity import check_scenario
from torchss.cli.catalogue import build_estimands, build_model, estimand_names, instantiate
from torchss.cli.checks import data_file
from torchss.cli.options import Options, Use
from torchss.display import export
from torchss.display.description import reading_choices
from torchss.errors import InputError
from torchss.estimands.base import Estimand
from torchss.io.spreadsheet import write_spreadsheet


def estimate(options: Options) -> str:
    estimands = build_estimands(options)
    scenario = _scenario(options, estimands)
    fit = obtain_fit(options)
    results = fit.estimate(estimands)
    named = [(name, unwrap(result)[0]) for name, result in zip(estimand_names(options), results, strict=True)]
    study, answers = contents_of(fit).study, export.Answers(named, options.level, options.simultaneous)
    if options.output is not None:
        write_sheet(options.output, answers.table(), arms=pd.DataFrame(answers.arm_rows()))
    write_report(fit, results, options)
    bounded = [
        (name, result.sensitivity(**scenario, benchmark=options.benchmark))
        for (name, _), estimand, result in zip(named, estimands, results, strict=True)
        if scenario and has_bounds(estimand)
    ]
    if not options.json:
        summaries = [result.summary(options.level, options.simultaneous) for result in results]
        return "\n\n\n".join(summaries + [sensitivity.summary() for _, sensitivity in bounded])
    tell("note", reading_choices(study))
    tell("warning", (warning["message"] for warning in answers.warnings()))
    rows = {"results": answers.rows(), "arm_results": answers.arm_rows()}
    if bounded:
        tell("warning", dict.fromkeys(doubt for _, sensitivity in bounded for doubt in sensitivity.warnings))
        rows["sensitivity"] = [
            {"estimand": name, **row, "benchmark": options.benchmark, "reliable": not sensitivity.warnings}
            for name, sensitivity in bounded
            for row in sensitivity.to_frame().reset_index().to_dict("records")
        ]
    return export.as_json(answers.heading(study) | {"simultaneous": options.simultaneous} | rows)


def _scenario(options: Options, estimands: Iterable[Estimand]) -> dict[str, float] | None:
    """The arguments of a sensitivity analysis, if any of its options asks for one. Checked before training."""
    if options.given(Use.COMMAND).keys().isdisjoint({"sensitivity", "cf_y", "cf_d", "rho", "benchmark"}):
        return None
    if not any(map(has_bounds, estimands)):
        raise InputError("--sensitivity bounds the ATE or the ATT. Add ate or att to --estimand.")
    if options.load is None and options.treatment is None:
        raise InputError("--sensitivity bounds the effect of a treatment. Give --treatment.")
    scenario = {name: getattr(options, name) for name in ("cf_y", "cf_d", "rho", "level")}
    check_scenario(**scenario)
    return scenario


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


def _refuse_unsavable(options: Options) -> None:
    for argument in ("propensity_model", "outcome_model"):
        choice = getattr(options, argument)
        class_path = choice.get("class_path") if isinstance(choice, dict) else None
        if class_path and saves_only_by_pickle(build_model(choice), argument):
            raise InputError(f"{class_path} can be saved only by pickle. Add --allow-pickle, or drop --save.")


def obtain_fit(options: Options) -> torchss.Fit:
    if options.save and not options.allow_pickle:
        _refuse_unsavable(options)
    fit = _fit(options) if options.load is None else _load(options.load, options)
    if options.save is not None:  # first, so that a failing estimand does not cost the training
        fit.save(options.save, allow_pickle=options.allow_pickle)
    return fit


def _load(path: str, options: Options) -> torchss.Fit:
    return torchss.load(path, allow_pickle=options.allow_pickle, **_arguments(options, Use.FIT_AND_LOAD))


def _fit(options: Options) -> torchss.Fit:
    assert options.file is not None
    data = data_file(options.file, options)
    return torchss.fit(data, **_arguments(options, Use.FIT, Use.FIT_AND_LOAD, Use.DISPLAY))


def _arguments(options: Options, *uses: Use) -> dict[str, Any]:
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
