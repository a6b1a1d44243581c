"""The options of the commands, and how typed words and YAML become their values.

One entry here makes the flag, the YAML key, the help and the argument. The estimands declare their own flags, which
are added to `Options`. An option's type decides how its text is read, never its looks, so text stays as written.
"""

import copy
import re
from contextlib import suppress
from dataclasses import Field, dataclass, field, fields
from enum import Enum, auto
from functools import partial
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin

import yaml

import torchss
from torchss.errors import InputError
from torchss.estimands.base import Estimand
from torchss.estimands.description import Flag

T = TypeVar("T")

GROUPS = ("data", "question", "design", "models", "output", "reading files", "computing")


class Use(Enum):
    """Who takes an option, as the argument of the same name."""

    COMMAND = auto()
    FIT = auto()  # and a loaded fit has fixed it
    FIT_AND_LOAD = auto()
    DISPLAY = auto()  # of a fit in progress
    READER = auto()


def option(group: str, default: Any, value: str, text: str, use: Use = Use.COMMAND) -> Any:
    """`value` stands for the option's value in the help, where {estimands} and {learners} are filled in."""
    metadata = {"group": group, "value": value, "help": text, "use": use}
    return field(default_factory=lambda: copy.copy(default), metadata=metadata)


data = partial(option, "data")
question = partial(option, "question")
design = partial(option, "design")
models = partial(option, "models")
written = partial(option, "output")
reading = partial(option, "reading files")
computing = partial(option, "computing")


def _exported_estimands() -> dict[str, type[Estimand]]:
    """The public estimands that have a name in the command, in the order of those names."""
    found = {}
    for kind in vars(torchss).values():
        if isinstance(kind, type) and issubclass(kind, Estimand) and kind.own_profile() is not None:
            found[kind.profile.name] = kind
    return dict(sorted(found.items()))


def _declared_flags() -> dict[str, dict[str, Flag]]:
    """By option and then by estimand, how each estimand that takes the option declares it."""
    found: dict[str, dict[str, Flag]] = {}
    for name, kind in ESTIMANDS.items():
        for declared in kind.profile.flags:
            found.setdefault(declared.name, {})[name] = declared
    return found


ESTIMANDS = _exported_estimands()
ESTIMAND_FLAGS = _declared_flags()
_BOUNDED = ", ".join(name for name, kind in ESTIMANDS.items() if kind.profile.has_sensitivity_bounds)


def _with_estimand_flags(kind: type[T]) -> type[T]:
    """Add the estimands' flags to a class of options, after its `estimand`, before it becomes a dataclass."""
    annotations = list(kind.__annotations__.items())
    position = list(kind.__annotations__).index("estimand") + 1
    added = []
    for name, by_estimand in ESTIMAND_FLAGS.items():
        first, *others = by_estimand.values()
        disagree = any(other.type != first.type or other.default != first.default for other in others)
        if disagree or name in kind.__annotations__:
            raise TypeError(f"The flag {name} of {', '.join(by_estimand)} clashes with another of that name.")
        added.append((name, first.type | None if first.default is None else first.type))
        setattr(kind, name, question(first.default, first.placeholder, _shared_help(by_estimand)))
    kind.__annotations__ = dict(annotations[:position] + added + annotations[position:])
    return kind


def _shared_help(by_estimand: dict[str, Flag]) -> str:
    """One sentence for each meaning that a flag has."""
    users: dict[str, list[str]] = {}
    for name, declared in by_estimand.items():
        users.setdefault(declared.help, []).append(name)
    return " ".join(f"For {', '.join(names)}: {text}." for text, names in users.items())


@dataclass(frozen=True)
class BaseOptions:
    """What the options of every command have."""

    config: list[str] = field(default_factory=list)  # the YAML files that were read

    def given(self, *uses: Use) -> dict[str, Any]:
        """The options with these uses that differ from their defaults."""
        names = [entry.name for entry in fields(self) if entry.metadata.get("use") in uses]
        defaults = type(self)()
        return {name: getattr(self, name) for name in names if getattr(self, name) != getattr(defaults, name)}


@dataclass(frozen=True)
@_with_estimand_flags
class Options(BaseOptions):
    """The options of `torchss estimate`."""

    file: str | None = data(
        None,
        "FILE",
        "The table, such as CSV, Excel, Parquet, Stata or SAS. Rows with no label are unlabeled.",
    )
    outcome: str | None = data(None, "COLUMN", "The outcome.", Use.FIT)
    event: str | None = data(
        None, "VALUE", "The outcome's value that counts as 1, or the status that is the event.", Use.FIT
    )
    status: str | None = data(
        None, "COLUMN", "For an outcome that is a censored time, how follow-up ended.", Use.FIT
    )
    horizon: float | None = data(None, "TIME", "With --status, the last time of interest.", Use.FIT)
    censored: list[str] | None = data(
        None, "VALUE", "The statuses that mean no event. Any other but --event is a competing event.", Use.FIT
    )
    treatment: str | None = data(
        None, "COLUMN", "The treatment. Leave it out for plain semi-supervised inference.", Use.FIT
    )
    expensive: str = data(
        "outcome",
        "ROLE",
        "What takes a review, so that only labeled rows have it: outcome or treatment.",
        Use.FIT,
    )
    control: str | None = data(None, "VALUE", "The treatment that the others are compared with.", Use.FIT)
    covariates: list[str] | None = data(None, "COLUMN", "What to adjust for; by default all others.", Use.FIT)
    exclude: list[str] | None = data(None, "COLUMN", "What to leave out of the default covariates.", Use.FIT)
    categorical: list[str] | None = data(
        None, "COLUMN", "Covariates that are categories even though they look like numbers.", Use.FIT
    )
    surrogates: list[str] | None = data(
        None, "COLUMN", "Measured after treatment on every row. They narrow the interval.", Use.FIT
    )
    labels: str | None = data(
        None,
        "FILE",
        "A second table with the labels, such as a chart review. It is matched by --key.",
        Use.FIT,
    )
    key: str | None = data(None, "COLUMN", "What names each row, in the data and in --labels.", Use.FIT)
    unlabeled: str | None = data(
        None,
        "FILE",
        "More unlabeled rows, which may lack the treatment: a file or Parquet folder.",
        Use.FIT_AND_LOAD,
    )
    load: str | None = data(None, "FILE", "A saved fit, in place of the data.")
    encoders: dict[str, Any] | None = data(
        None,
        "YAML",
        "For --load of a Deep fit, what builds each column's encoder: --encoders.note file.py:Name.",
    )

    estimand: list[str] | None = question(
        None, "NAME", "One or more of {estimands}. By default ate, or with --status rmst."
    )
    contrast: str | None = question(
        None,
        "FUNCTION",
        "function(treated, control) to report in place of their difference, named as for --psi.",
    )
    level: float = question(0.95, "P", "The confidence level.")
    simultaneous: bool = question(
        False, "", "Give intervals that hold jointly over each estimand's components."
    )
    sensitivity: bool = question(
        False, "", f"Bound {_BOUNDED} under an unmeasured confounder, and give the robustness value."
    )
    cf_y: float = question(0.03, "P", "The share of the outcome's remaining variance that it explains.")
    cf_d: float = question(
        0.03, "P", "The share of the variation in the treatment's weights that it explains."
    )
    rho: float = question(1.0, "R", "How far those two act together; 1 is the worst case.")
    benchmark: list[str] | None = question(
        None, "COLUMN", "Covariates, as one group, to compare it with. This trains the models again."
    )

    cluster: str | None = design(None, "COLUMN", "Groups whose rows are dependent.", Use.FIT)
    weights: str | None = design(None, "COLUMN", "Survey weights.", Use.FIT)
    labeling: str = design(
        "random", "HOW", "random, estimate, or a column of known probabilities of a label.", Use.FIT
    )

    propensity_model: float | dict[Any, Any] | str = models(
        "networks",
        "MODEL",
        "networks, linear, quadratic, lasso or forest; or the known probability of treatment, as a number or a "
        "column. In YAML also a class_path with init_args.",
        Use.FIT,
    )
    outcome_model: dict[str, Any] | str = models(
        "networks", "MODEL", "One of {learners}. In YAML also a class_path with init_args.", Use.FIT
    )
    n_folds: int = models(5, "N", "Cross-fitting folds.", Use.FIT)
    folds: str | None = models(None, "COLUMN", "Each labeled row's fold, in place of --n-folds.", Use.FIT)
    n_repeats: int = models(1, "N", "Independent splits to average.", Use.FIT)
    clip: float = models(0.01, "P", "The smallest propensity that is used as it is.", Use.FIT)
    seed: int = models(0, "N", "Fixes the folds and all training.", Use.FIT)

    json: bool = written(False, "", "Print the result as JSON.")
    output: str | None = written(None, "FILE", "Also write the results to this .xlsx or .csv file.")
    report: str | None = written(None, "FILE", "Also write an HTML report.")
    display_names: dict[str, Any] | None = written(
        None,
        "YAML",
        "What the report calls columns, or one at a time: --display-names.sbp 'Systolic pressure'.",
    )
    no_row_level: bool = written(False, "", "Keep every single row's values out of the report.")
    save: str | None = written(None, "FILE", "Also save the fit, which holds row-level data.")
    allow_pickle: bool = written(
        False, "", "Save or load learners that are not built in. Loading them runs code from the file."
    )

    missing: list[str] | None = reading(
        None, "VALUE", "What stands for no value, as in -99 unknown.", Use.READER
    )
    encoding: str | None = reading(None, "NAME", "Of text files; detected, as are the next five.", Use.READER)
    delimiter: str | None = reading(None, "MARK", "The character between cells.", Use.READER)
    decimal: str | None = reading(None, "MARK", "The decimal mark, a point or a comma.", Use.READER)
    day_first: bool | None = reading(None, "true|false", "Whether 01/02/2024 is in February.", Use.READER)
    header_row: int | None = reading(None, "N", "The line with the column names, from 1.", Use.READER)
    sheet: str | None = reading(None, "NAME", "The worksheet of an Excel workbook.", Use.READER)

    accelerator: str = computing("auto", "NAME", "auto, cpu, gpu, cuda or mps.", Use.FIT_AND_LOAD)
    trainer: dict[str, Any] | None = computing(
        None, "YAML", "Arguments for Lightning's Trainer, or one at a time: --trainer.precision 32.", Use.FIT
    )
    n_jobs: int | None = computing(None, "N", "Parallel workers.", Use.FIT_AND_LOAD)
    progress: bool | None = computing(None, "true|false", "Force the progress bar on or off.", Use.DISPLAY)


@dataclass(frozen=True)
class ChooseOptions(Options):
    """The options of `torchss choose`."""

    n: int | None = question(None, "N", "How many more rows to label.")
    key: str | None = data(
        None, "COLUMN", "What names each row; by default its number. With --load, give the data too.", Use.FIT
    )
    output: str | None = written(None, "FILE", "The sheet to write, as .xlsx or .csv.")
    all_rows: bool = written(False, "", "List the rows that were not chosen too, with their probabilities.")
    stratify: list[str] | None = design(
        None,
        "COLUMN",
        "For a first sample, draw equally from each value of these, or each quarter of a score.",
    )
    show: list[str] | None = written(None, "COLUMN", "Columns of the data that the reviewers may see.")
    choices: list[str] | None = written(
        None,
        "VALUE",
        "The workbook's dropdown, as in Yes No. By default the arms, statuses or outcome's two values so far.",
    )


def _as_in_estimate(name: str) -> Any:
    (entry,) = (entry for entry in fields(Options) if entry.name == name)
    return field(default=getattr(Options(), name), metadata=entry.metadata)


@dataclass(frozen=True)
class PredictOptions(BaseOptions):
    """The options of `torchss predict`."""

    file: str | None = data(None, "FILE", "The new rows. They need only the fit's covariates.")
    load: str | None = data(None, "FILE", "The saved fit. It may also come first, before the new rows.")
    encoders: dict[str, Any] | None = _as_in_estimate("encoders")
    key: str | None = data(None, "COLUMN", "What names each row. It is copied to the output.")
    quantiles: list[float] | None = question(None, "Q", "Also give each arm's quantiles at these levels.")
    output: str | None = written(None, "FILE", "The .xlsx or .csv file to write. Without it, CSV is printed.")
    allow_pickle: bool = written(
        False, "", "Load learners that are not built in. This runs code from the file."
    )
    missing: list[str] | None = _as_in_estimate("missing")
    encoding: str | None = _as_in_estimate("encoding")
    delimiter: str | None = _as_in_estimate("delimiter")
    decimal: str | None = _as_in_estimate("decimal")
    day_first: bool | None = _as_in_estimate("day_first")
    header_row: int | None = _as_in_estimate("header_row")
    sheet: str | None = _as_in_estimate("sheet")
    accelerator: str = _as_in_estimate("accelerator")


_NULL = "tag:yaml.org,2002:null"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_EXPECTED = {int: "a whole number", float: "a number", bool: "true or false", str: "text", dict: "a mapping"}


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, which YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def flag(name: str) -> str:
    """An option's name as it is typed."""
    return f"--{name.replace('_', '-')}"


def kinds(entry: Field[Any]) -> dict[Any, Any]:
    """The types that an option allows, each with that of its items if it has any."""
    members = get_args(entry.type) if isinstance(entry.type, UnionType) else (entry.type,)
    return {get_origin(member) or member: next(iter(get_args(member)), None) for member in members}


def from_words(entry: Field[Any], words: str | list[str]) -> Any:
    """An option's value, from the word or words that were typed for it."""
    allowed = kinds(entry)
    if isinstance(words, list):
        return [_scalar(entry, allowed[list], word) for word in words]
    if str in allowed:
        return words
    if NoneType in allowed and words == "null":
        return None
    mapping = as_mapping(words) if dict in allowed else None
    if mapping is not None:
        return mapping
    return _scalar(entry, next(iter(allowed)), words)


def from_node(entry: Field[Any], node: yaml.Node) -> Any:
    """An option's value, from its YAML before YAML has guessed any types."""
    allowed = kinds(entry)
    if node.tag == _NULL:
        return entry.default_factory()  # type: ignore[operator]
    if isinstance(node, yaml.ScalarNode):
        return from_words(entry, [node.value] if list in allowed else node.value)
    if isinstance(node, yaml.MappingNode) and dict in allowed:
        mapping = _Loader("").construct_document(node)
        if float in allowed and "class_path" not in mapping:  # for each arm a probability, or else a column
            for key, item in node.value:
                arm = as_yaml(key)
                is_probability = isinstance(mapping[arm], float) and mapping[arm] <= 1
                if isinstance(item, yaml.ScalarNode) and not is_probability:
                    mapping[arm] = item.value
        return mapping
    if list in allowed and all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return from_words(entry, [item.value for item in node.value])
    raise InputError(
        f"{entry.name} cannot take the {node.id} on line {node.start_mark.line + 1} of the config. "
        "If that is a name, put it in quotes."
    )


def config_entries(text: str, name: str) -> list[tuple[str, yaml.Node]]:
    """The keys of a config with their YAML nodes. `name` is what errors call it."""
    try:
        root = yaml.compose(text, _Loader)
        if isinstance(root, yaml.MappingNode):
            _Loader("").construct_document(root)  # finds a bad tag, and applies merge keys
            return [(str(key.value), node) for key, node in root.value]
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is not None:
        raise InputError(f"{name} is not a YAML file of options, with lines such as 'outcome: cost'.")
    return []


def as_yaml(source: str | yaml.Node) -> Any:
    """For the arguments of other people's classes, whose types are unknown here."""
    if isinstance(source, yaml.Node):
        return _Loader("").construct_document(source)
    with suppress(yaml.YAMLError, ValueError):
        return yaml.load(source, _Loader)
    return source


def as_mapping(text: str) -> dict[Any, Any] | None:
    """The mapping that this text is in YAML, if it is one."""
    value = as_yaml(text)
    return value if isinstance(value, dict) else None


def as_number(text: str) -> int | float | str:
    """The number, if writing it gives the same text back: -99 is one, and 007 is not."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text and text[-1].isdigit():
                return kind(text)
    return text


def _scalar(entry: Field[Any], kind: type, word: str) -> Any:
    with suppress(ValueError, KeyError):
        if kind is not dict:
            return _TRUTH[word.lower()] if kind is bool else kind(word)
    raise InputError(f"{flag(entry.name)} takes {_EXPECTED[kind]}, not {word!r}.")
