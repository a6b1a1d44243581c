"""Early checks of a command's options, against each other and against the files' column names.

They run before torch is imported and before any training. Each subcommand's check takes the options and returns
them, perhaps with a value settled. The fit checks everything again, so a check that would be slow here is left
to it.
"""

import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from torchss.cli.catalogue import LEARNERS, estimand_columns, estimand_names, listed_name
from torchss.cli.options import (
    BaseOptions,
    ChooseOptions,
    Options,
    PredictOptions,
    Use,
    as_mapping,
    as_number,
    flag,
)
from torchss.data.arms import arm_key
from torchss.data.ingest.keys import read_column
from torchss.data.ingest.row_numbers import number_column
from torchss.data.protection import refuse_to_lose_labels
from torchss.data.roles import Roles
from torchss.errors import InputError, require_integer
from torchss.io.cells.values import Cells
from torchss.io.file import File
from torchss.io.readers import open_table
from torchss.io.spreadsheet import check_spreadsheet
from torchss.io.table import Table, suggest
from torchss.runtime.files import check_writable

# The column names of these formats can be had without reading the whole file.
_STREAMED_SUFFIXES = {".csv", ".tsv", ".txt", ".parquet", ".pq"}
_MOST_BYTES_READ_TWICE = 500_000  # of other formats, which open whole: about a second for a workbook
_ROWS_FOR_ARMS = 10_000  # of each part of a table: quick to read, and enough to see how the arms are spelled


def check_study(options: Options) -> Options:
    """Check the options of a fit, and return them with the models and the control settled.

    They are settled here because only the table tells whether the text of --propensity-model is a column.
    """
    estimand_names(options)
    if not 0 < options.level < 1:
        raise InputError(f"--level must lie strictly between 0 and 1, such as 0.95, not {options.level:g}.")
    inputs = [path for path in (options.file, options.labels, options.unlabeled, options.load) if path]
    _check_outputs(options.output, [options.report, options.save], [*inputs, *options.config])
    _check_inputs(inputs)
    # The sheet of `choose` keeps the labels of its run, so it is checked when those are known.
    results = None if isinstance(options, ChooseOptions) else options.output
    label = options.treatment if options.expensive == "treatment" else options.outcome
    for path in filter(None, (results, options.report, options.save)):
        refuse_to_lose_labels(path, options.key, [name for name in (label, options.status) if name])
    if options.load is not None:
        _refuse_fitting_options(options)
        return options
    if options.encoders is not None:
        raise InputError(
            "--encoders goes with --load. For a new fit, give them in the init_args of torchss.learners.Deep."
        )
    if options.file is None or options.outcome is None:
        raise InputError(
            "Give a data file and --outcome, or a --config that does. See torchss estimate --help."
        )
    Roles.from_arguments(vars(options), ())  # checks --expensive
    if options.labels is not None and options.key is None:
        sheet = peek(options.labels, options)
        if sheet is not None and number_column(sheet, list(named_roles(options).reviewable.values())) is None:
            raise InputError("--labels needs --key, the column that names each row in both files.")
    if isinstance(options.outcome_model, str):
        typed = options.outcome_model
        model = as_mapping(typed) or listed_name("--outcome-model", typed, LEARNERS)
        options = replace(options, outcome_model=model)
    table = _all_columns(options)
    options = replace(options, propensity_model=_propensity(options.propensity_model, table))
    if table is not None:
        _check_columns(options, table)
        options = replace(options, control=_control(options, table))
    _check_estimands_surrogates(options)
    _check_benchmark(options)
    return options


def check_choice(options: ChooseOptions) -> ChooseOptions:
    """Check the options that `torchss choose` adds to those of a study."""
    if options.n is None or options.output is None:
        raise InputError("Give --n, the number of rows to review, and --output, the sheet to write.")
    require_integer("--n", options.n, 1)
    require_integer("--seed", options.seed, 0)
    if len(estimand_names(options)) > 1:
        raise InputError("Labels are chosen for one estimand. Give --estimand the one that matters most.")
    if options.key is not None and options.file is None:
        raise InputError(
            "--key is read from the data, which a saved fit does not hold. Give the data file too."
        )
    if options.show and options.file is None:
        raise InputError(
            "--show is read from the data, which a saved fit does not hold. Give the data file too."
        )
    return options


def has_no_labels(options: Options, table: Table) -> bool:
    """Whether `torchss choose` is to draw a first sample, because nothing is labeled yet."""
    if not isinstance(options, ChooseOptions) or options.load or options.labels or options.outcome is None:
        return False
    return is_empty(table, named_roles(options).label)


def is_empty(table: Table, name: str) -> bool:
    """Whether the table lacks the column, or has no value in it."""
    if table.find(name) is None:
        return True
    cells = Cells(read_column(table, name, "label"), table, table.name)
    return all(value is None for value in cells.distinct()[1])


def first_labels(options: Options) -> list[str]:
    """The columns that the data may lack before the first review, with the expensive one first."""
    roles = named_roles(options)
    return list(dict.fromkeys(name for name in (roles.label, roles.outcome, roles.status) if name))


def check_prediction(options: PredictOptions) -> PredictOptions:
    """Check the options of `torchss predict`."""
    if options.file is None or options.load is None:
        raise InputError(
            "Give a file of new rows and --load, a fit that torchss estimate --save wrote. "
            "See torchss predict --help."
        )
    if not all(0 < level < 1 for level in options.quantiles or ()):
        raise InputError("--quantiles must lie strictly between 0 and 1, as in --quantiles 0.1 0.9.")
    _check_outputs(options.output, [], [options.file, options.load, *options.config])
    _check_inputs([options.file, options.load])
    if options.output is not None:
        refuse_to_lose_labels(options.output, options.key, [])
    if options.key is not None:
        table = peek(options.file, options)
        if table is not None:
            table.require(options.key, "key")
    return options


def data_file(path: str, options: BaseOptions) -> File:
    """A path, with the options that say how to read it."""
    reading = options.given(Use.READER)
    if "missing" in reading:
        reading["missing"] = [as_number(word) for word in reading["missing"]]
    return File(path, **reading)


def _check_inputs(paths: list[str]) -> None:
    for path in paths:
        if not Path(path).expanduser().exists():
            raise InputError(f"There is no file or folder {path}. Check the path; URLs are not read.")


def _check_outputs(sheet: str | None, others: list[str | None], inputs: list[str]) -> None:
    """Refuse an output that cannot be written, or that would replace an input or another output."""
    if sheet is not None:
        check_spreadsheet(sheet)
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for path in filter(None, (*others, sheet)):
        target = check_writable(path)
        # Comparing the files themselves also covers a disk that ignores letter case.
        if target in taken or any(
            target.exists() and other.exists() and target.samefile(other) for other in taken
        ):
            raise InputError(
                f"Writing {path} would overwrite another file of this command. Choose another name."
            )
        taken.append(target)


def peek(path: str | None, options: BaseOptions) -> Table | None:
    """The table, unless opening it now would mean reading a large file twice. The fit then does the checks."""
    if path is None:
        return None
    place = Path(path).expanduser()
    is_streamed = place.is_dir() or any(suffix.lower() in _STREAMED_SUFFIXES for suffix in place.suffixes)
    is_small = place.is_file() and place.stat().st_size <= _MOST_BYTES_READ_TWICE
    if is_streamed or is_small:
        return open_table(data_file(path, options), path)
    return None


def named_roles(options: Options) -> Roles:
    """The roles that the options give to columns, as they were typed."""
    known: Any = options.propensity_model
    if isinstance(known, dict):
        sources = [] if "class_path" in known else list(known.values())
    else:
        sources = [] if known in LEARNERS else [known]
    columns = [source for source in sources if isinstance(source, str)]
    return Roles.from_arguments(vars(options), columns)


def _refuse_fitting_options(options: Options) -> None:
    """A loaded fit is trained already, so an option of the training would be ignored in silence."""
    given = list(options.given(Use.FIT))
    if options.file is not None:
        given.insert(0, "file")
    for_the_draw = {"file", "key", "seed"} if isinstance(options, ChooseOptions) else set()
    for name in given:
        if name not in for_the_draw:
            raise InputError(
                f"A loaded fit cannot take another {name}. Drop that option, or fit again without --load."
            )


def _all_columns(options: Options) -> Table | None:
    """The columns of the data, with those that the labels' file supplies."""
    table = peek(options.file, options)
    labels = peek(options.labels, options)
    for each in (table, labels):
        if each is not None and options.key is not None:
            each.require(options.key, "key")
    if table is not None and isinstance(options, ChooseOptions):
        for name in options.show or ():
            table.require(name, "--show")
        if options.labels is None:  # a first sample needs no label columns
            absent = [name for name in first_labels(options) if table.find(name) is None]
            return Table(table.name, [*table.columns, *absent], table.parts)
    if table is None or options.labels is None:
        return table
    roles = named_roles(options)
    supplied = [
        name for name in (*roles.reviewable.values(), roles.labeling, roles.folds) if name is not None
    ]
    if labels is not None:
        labels.require(roles.label, roles.expensive)
        both = Table(
            f"{labels.name} or {table.name}", list(dict.fromkeys(labels.columns + table.columns)), []
        )
        for role in ("outcome", "status", "treatment", "labeling", "folds"):
            name = getattr(roles, role)
            if name is not None and not (labels.find(name) or table.find(name)):
                both.require(name, role)
    added = [name for name in dict.fromkeys(supplied) if table.find(name) is None]
    return Table(table.name, table.columns + added, table.parts)


def _propensity(choice: Any, table: Table | None) -> Any:
    """Text is a learner's name, else a probability, else a column, else a mapping in YAML."""
    if not isinstance(choice, str) or choice in LEARNERS:
        return choice
    with suppress(ValueError):
        if 0 < float(choice) < 1:
            return float(choice)
    if table is not None and table.find(choice) is not None:
        return choice
    mapping = as_mapping(choice)
    if mapping is not None or table is None:
        return mapping or choice
    name = choice.lower().replace("_", "-")
    if name in LEARNERS:
        return name
    raise InputError(
        f"{flag('propensity_model')} takes a learner, a number strictly between 0 and 1, or a column, and "
        f"{choice!r} is not in {table.name}. {suggest(choice, [*LEARNERS, *table.columns])}"
    )


def _control(options: Options, table: Table) -> str | None:
    """As typed, unless it is a number that the file spells otherwise, as 0.50 is for 0.5."""
    typed = options.control
    try:
        plain = arm_key(float(typed or ""))
    except ValueError:
        return typed
    if plain == arm_key(typed) or options.treatment is None:
        return typed
    if options.labels is not None or options.expensive == "treatment":  # the arms may be in either file
        holders = [peek(path, options) for path in (options.labels, options.file)]
        holder = next((each for each in holders if each and each.find(options.treatment)), None)
        if holder is None:
            return typed
        table = holder
    column = table.require(options.treatment, "treatment")
    for part in table.parts:
        for head in islice(part.batches([column], _ROWS_FOR_ARMS), 1):
            arms = set(map(arm_key, head[column].dropna().unique()))
            if arm_key(typed) in arms:
                return typed
            if plain in arms:
                return plain
    return typed


def _check_estimands_surrogates(options: Options) -> None:
    surrogates = _listed("--surrogates", options.surrogates or [])
    for option, name in estimand_columns(options, "surrogate"):
        if surrogates.find(name) is None:
            hint = f" {suggest(name, surrogates.columns)}" if surrogates.columns else ""
            raise InputError(
                f"{option} {name!r} is not among --surrogates. It comes after the treatment, so it must be listed "
                f"there.{hint}"
            )


def _check_benchmark(options: Options) -> None:
    """What the flags alone show, since a large file may not have been opened."""
    model = options.propensity_model
    name = str(model).lower().replace("_", "-")
    is_learned = "class_path" in model if isinstance(model, dict) else name in LEARNERS
    if options.benchmark and not is_learned:
        raise InputError(
            "--benchmark learns the propensity again without a covariate, and this one is given, not learned. "
            "Drop --benchmark, or name a learner as --propensity-model."
        )
    if options.covariates is not None:
        for name in options.benchmark or ():
            _listed("--covariates", options.covariates).require(name, "--benchmark")


def _listed(option: str, names: list[str]) -> Table:
    """The names given to a flag, as a table without rows, which can look a name up and suggest a near one."""
    return Table(option, list(dict.fromkeys(names)), [])


def _check_columns(options: Options, table: Table) -> None:
    """Every column that a flag names must be in the table, and must suit its role."""
    roles = named_roles(options).resolve(table)
    names = list(roles.covariates or ())
    # Of the default covariates, one that looks like an ID is not read, and so need not be there.
    unlabeled = peek(options.unlabeled, options)
    if unlabeled is not None and options.covariates:
        for name in names:
            unlabeled.require(name, "covariate")
    covariates = Table(f"the covariates of {table.name}", names, [])
    for name in options.benchmark or ():
        covariates.require(name, "--benchmark")
    for option, name in estimand_columns(options, "covariate"):
        # A part of a covariate, such as region=north or lab[0], exists only once its cells are read.
        if not any(re.match(rf"{re.escape(column)}\W", name, re.IGNORECASE) for column in names):
            covariates.require(name, option)
