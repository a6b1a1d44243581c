"""The options of the commands. One entry here makes the flag, the YAML key, the help and the argument."""

import copy
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any, Literal


class Use(Enum):
    """Who takes an option, as the argument of the same name."""

    COMMAND = auto()
    FIT = auto()  # and a loaded fit has fixed it
    FIT_AND_LOAD = auto()
    DISPLAY = auto()  # of a fit in progress
    READER = auto()


def option(default: Any, text: str, use: Use = Use.COMMAND) -> Any:
    return field(default_factory=lambda: copy.copy(default), metadata={"help": text, "use": use})


@dataclass(frozen=True)
class Options:
    """Estimate a treatment effect from a table in which most outcomes are missing."""

    file: str | None = option(
        None,
        "The data: CSV or other delimited text, Parquet, Excel, Stata or SAS. Rows with no outcome are "
        "unlabeled.",
    )
    outcome: str | None = option(None, "The outcome column.", Use.FIT)
    treatment: str | None = option(
        None, "The treatment column. Leave it out for plain semi-supervised inference.", Use.FIT
    )
    covariates: list[str] | None = option(None, "The columns to adjust for; by default all others.", Use.FIT)
    surrogates: list[str] | None = option(
        None, "Columns measured after treatment on every row, which narrow the interval.", Use.FIT
    )
    unlabeled: str | None = option(
        None,
        "A second file or Parquet folder of unlabeled rows, which may lack the treatment.",
        Use.FIT_AND_LOAD,
    )
    estimand: list[str] | None = option(
        None,
        "One or more of ate, att, mean, qte, quantile, cdf, cvar, subgroups, linear-regression, logistic-"
        "regression, quantile-regression, risk-ratio, odds-ratio and custom. By default ate.",
    )
    quantiles: list[float] = option([0.5], "For qte, quantile, cvar and quantile-regression.")
    points: list[float] | None = option(None, "For cdf, the outcome values.")
    tail: str = option("upper", "For cvar, upper or lower.")
    by: str | None = option(None, "For subgroups, the covariate that defines them.")
    cuts: list[float] | None = option(None, "For subgroups of a numeric covariate, their boundaries.")
    columns: list[str] | None = option(None, "For the regressions and custom, the covariates involved.")
    contrast: str | None = option(
        None, "The import path of function(treated, control), to report in place of their difference."
    )
    psi: str | None = option(
        None, "For custom, the import path of psi(y, x, theta), as package.module.function."
    )
    init: list[float] | None = option(None, "For custom, the starting value.")
    names: list[str] | None = option(None, "For custom, the names of the parameters.")
    level: float = option(0.95, "The confidence level.")
    simultaneous: bool = option(False, "Give intervals that hold jointly over each estimand's components.")
    json: bool = option(False, "Print the result as JSON.")
    report: str | None = option(None, "Also write an HTML report to this file.")
    save: str | None = option(None, "Also save the fit, which holds row-level data, to this file.")
    load: str | None = option(None, "Use this saved fit in place of a data file.")
    allow_pickle: bool = option(
        False, "Save or load learners that are not built in. Loading them runs code from the file."
    )
    propensity_model: float | dict[Any, Any] | str = option(
        "networks",
        "networks, linear, quadratic, lasso or forest; or the known chance of treatment, as a number or a "
        "column. In YAML also a class_path with init_args.",
        Use.FIT,
    )
    outcome_model: dict[str, Any] | str = option(
        "networks", "As for the propensity, or kernel or kernel-sir.", Use.FIT
    )
    n_folds: int = option(5, "Cross-fitting folds.", Use.FIT)
    n_repeats: int = option(1, "Independent splits to average.", Use.FIT)
    seed: int = option(0, "Fixes the folds and all training.", Use.FIT)
    control: str | bool | int | float | None = option(
        None, "The treatment value that the others are compared with.", Use.FIT
    )
    categorical: list[str] | None = option(
        None, "Covariates to treat as labels even though they look like numbers.", Use.FIT
    )
    cluster: str | None = option(None, "A column of groups whose rows are dependent.", Use.FIT)
    weights: str | None = option(None, "A column of survey weights.", Use.FIT)
    labeling: str = option(
        "random", "random, estimate, or a column of known labeling probabilities.", Use.FIT
    )
    folds: str | None = option(None, "A column that assigns each labeled row its fold.", Use.FIT)
    clip: float = option(0.01, "The smallest propensity that is used as it is.", Use.FIT)
    accelerator: str = option("auto", "auto, cpu, gpu, cuda or mps.", Use.FIT_AND_LOAD)
    trainer: dict[str, Any] | None = option(
        None, "Arguments for Lightning's Trainer, such as precision.", Use.FIT
    )
    n_jobs: int | None = option(None, "Parallel workers.", Use.FIT_AND_LOAD)
    progress: bool | None = option(None, "Force the progress bar on or off.", Use.DISPLAY)
    encoding: str | None = option(
        None, "Of text files; detected by default, as are the next five.", Use.READER
    )
    delimiter: str | None = option(None, "The character between cells.", Use.READER)
    decimal: Literal[".", ","] | None = option(None, "The decimal mark, a point or a comma.", Use.READER)
    day_first: bool | None = option(None, "Whether 01/02/2024 is the first of February.", Use.READER)
    header_row: int | None = option(None, "The line with the column names, from 1.", Use.READER)
    sheet: str | None = option(None, "The worksheet of an Excel workbook.", Use.READER)

    def given(self, *uses: Use) -> dict[str, Any]:
        """The options with these uses that differ from their defaults."""
        names, defaults = (
            [entry.name for entry in fields(self) if entry.metadata["use"] in uses],
            type(self)(),
        )
        return {name: getattr(self, name) for name in names if getattr(self, name) != getattr(defaults, name)}


@dataclass(frozen=True)
class ChooseOptions(Options):
    """Choose the rows to label next, and write them as a spreadsheet with their chances."""

    n: int | None = option(None, "How many more rows to label.")
    key: str | None = option(
        None, "The column that names each row; by default its number. With --load, give the data file for it."
    )
    output: str | None = option(None, "The sheet to write, as .xlsx or .csv.")
    all_rows: bool = option(False, "List the other rows too, whose chances a later wave needs.")
