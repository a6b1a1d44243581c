"""The options of `torchss estimate`: one typed signature, from which both flags and YAML keys come."""

from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Options:
    """Estimate a treatment effect from a table in which most outcomes are missing.

    Args:
        file: The data: CSV or other delimited text, Parquet, Excel, Stata or SAS. Rows with no outcome are
            unlabeled.
        outcome: The outcome column.
        treatment: The treatment column. Leave it out for plain semi-supervised inference.
        covariates: The columns to adjust for; by default all others.
        unlabeled: A second file or Parquet folder of unlabeled rows, which may lack the treatment.
        estimand: One or more of ate, att, mean, qte, quantile, cdf, cvar, subgroups, linear-regression,
            logistic-regression, quantile-regression, risk-ratio, odds-ratio and custom. By default ate.
        quantiles: For qte, quantile, cvar and quantile-regression.
        points: For cdf, the outcome values.
        tail: For cvar, upper or lower.
        by: For subgroups, the covariate that defines them.
        cuts: For subgroups of a numeric covariate, their boundaries.
        columns: For the regressions and custom, the covariates involved.
        contrast: The import path of function(treated, control), to report in place of their difference.
        psi: For custom, the import path of psi(y, x, theta), as package.module.function.
        init: For custom, the starting value.
        names: For custom, the names of the parameters.
        level: The confidence level.
        simultaneous: Give intervals that hold jointly over each estimand's components.
        json: Print the result as JSON.
        report: Also write an HTML report to this file.
        save: Also save the fit, which holds row-level data, to this file.
        load: Use this saved fit in place of a data file.
        allow_pickle: Save or load learners that are not built in. Loading them runs code from the file.
        propensity_model: networks, linear, quadratic, lasso or forest; or the known chance of treatment, as a
            number or a column. In YAML also a class_path with init_args.
        outcome_model: As for the propensity, or kernel or kernel-sir.
        n_folds: Cross-fitting folds.
        n_repeats: Independent splits to average.
        seed: Fixes the folds and all training.
        control: The treatment value that the others are compared with.
        categorical: Covariates to treat as labels even though they look like numbers.
        cluster: A column of groups whose rows are dependent.
        weights: A column of survey weights.
        labeling: random, estimate, or a column of known labeling probabilities.
        folds: A column that assigns each labeled row its fold.
        clip: The smallest propensity that is used as it is.
        accelerator: auto, cpu, gpu, cuda or mps.
        trainer: Arguments for Lightning's Trainer, such as precision.
        n_jobs: Parallel workers.
        progress: Force the progress bar on or off.
        encoding: Of text files; detected by default, as are the next five.
        delimiter: The character between cells.
        decimal: The decimal mark, a point or a comma.
        day_first: Whether 01/02/2024 is the first of February.
        header_row: The line with the column names, from 1.
        sheet: The worksheet of an Excel workbook.
    """

    file: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    covariates: list[str] | None = None
    unlabeled: str | None = None
    estimand: list[str] | None = None
    quantiles: list[float] = field(default_factory=lambda: [0.5])
    points: list[float] | None = None
    tail: str = "upper"
    by: str | None = None
    cuts: list[float] | None = None
    columns: list[str] | None = None
    contrast: str | None = None
    psi: str | None = None
    init: list[float] | None = None
    names: list[str] | None = None
    level: float = 0.95
    simultaneous: bool = False
    json: bool = False
    report: str | None = None
    save: str | None = None
    load: str | None = None
    allow_pickle: bool = False
    propensity_model: float | dict[Any, Any] | str = "networks"
    outcome_model: dict[str, Any] | str = "networks"
    n_folds: int = 5
    n_repeats: int = 1
    seed: int = 0
    control: str | bool | int | float | None = None
    categorical: list[str] | None = None
    cluster: str | None = None
    weights: str | None = None
    labeling: str = "random"
    folds: str | None = None
    clip: float = 0.01
    accelerator: str = "auto"
    trainer: dict[str, Any] | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    day_first: bool | None = None
    header_row: int | None = None
    sheet: str | None = None
