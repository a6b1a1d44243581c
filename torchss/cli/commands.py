"""What the commands do. Each returns the text for standard output."""

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torchss
from torchss.api.fitted import contents_of
from torchss.api.pickling import saves_only_by_pickle
from torchss.cli.catalogue import build_estimands, build_model, instantiate
from torchss.cli.options import Options, Use
from torchss.display.description import reading_choices
from torchss.errors import InputError
from torchss.io.file import File
from torchss.runtime.files import check_writable


def estimate(options: Options) -> str:
    estimands = build_estimands(options)
    check_outputs(options)
    fit = obtain_fit(options)
    results = fit.estimate(estimands)
    if options.report is not None:
        fit.report(options.report, results, level=options.level, simultaneous=options.simultaneous)
    if not options.json:
        return _summaries(results, options)
    for line in reading_choices(contents_of(fit).study):
        print(f"torchss: note: {line}", file=sys.stderr)
    for message in dict.fromkeys(message for result in results for message in result.warnings):
        print(f"torchss: warning: {message}", file=sys.stderr)
    frames = [result.to_frame(options.level, options.simultaneous).reset_index() for result in results]
    rows = [row for frame in frames for row in frame.to_dict("records")]
    return json.dumps({"n_labeled": fit.n_labeled, "n_unlabeled": fit.n_unlabeled, "results": rows})


def _summaries(results: Sequence[torchss.Result], options: Options) -> str:
    return "\n\n\n".join(result.summary(options.level, options.simultaneous) for result in results)


def check_outputs(options: Options, *others: str) -> None:
    if not 0 < options.level < 1:
        raise InputError(f"--level must lie strictly between 0 and 1, such as 0.95, not {options.level:g}.")
    taken = [
        Path(path).expanduser().resolve() for path in (options.file, options.unlabeled, options.load) if path
    ]
    for path in filter(None, (options.report, options.save, *others)):
        if (target := check_writable(path)) in taken:
            raise InputError(
                f"Writing {path} would overwrite another file of this command. Choose another name."
            )
        taken.append(target)
    if options.save and not options.allow_pickle:
        for argument in ("propensity_model", "outcome_model"):
            choice = getattr(options, argument)
            class_path = choice.get("class_path") if isinstance(choice, dict) else None
            if class_path and saves_only_by_pickle(build_model(choice, argument), argument):
                raise InputError(
                    f"{class_path} can be saved only by pickle. Add --allow-pickle, or drop --save."
                )


def obtain_fit(options: Options) -> torchss.Fit:
    fit = _fit(options) if options.load is None else _load(options.load, options)
    if options.save is not None:  # first, so that a failing estimand does not cost the training
        fit.save(options.save, allow_pickle=options.allow_pickle)
    return fit


def _load(path: str, options: Options) -> torchss.Fit:
    for name in ["file"] * (options.file is not None) + list(options.given(Use.FIT)):
        raise InputError(
            f"A loaded fit cannot take another {name}. Drop that option, or fit again without --load."
        )
    return torchss.load(path, allow_pickle=options.allow_pickle, **_arguments(options, Use.FIT_AND_LOAD))


def _fit(options: Options) -> torchss.Fit:
    if options.file is None or options.outcome is None:
        raise InputError(
            "Give a data file and --outcome, or a --config that does. See torchss estimate --help."
        )
    data = File(options.file, **options.given(Use.READER))
    return torchss.fit(data, **_arguments(options, Use.FIT, Use.FIT_AND_LOAD, Use.DISPLAY))


def _arguments(options: Options, *uses: Use) -> dict[str, Any]:
    """The options as Python objects. Most are that already."""
    builders: dict[str, Callable[[Any], Any]] = {
        "unlabeled": partial(File, **options.given(Use.READER)),
        "propensity_model": partial(build_model, argument="propensity_model"),
        "outcome_model": partial(build_model, argument="outcome_model"),
        "trainer": instantiate,
    }
    return {
        name: builders[name](value) if name in builders else value
        for name, value in options.given(*uses).items()
    }
