"""The fit that a command works on: trained or loaded, and saved if that was asked for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torchss
from torchss.api.pickling import saves_only_by_pickle
from torchss.cli.catalogue import build_model, instantiate
from torchss.cli.files import data_file
from torchss.cli.options import Options, Use
from torchss.errors import InputError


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
