"""The subcommands. One entry here makes a subcommand and its help."""

from dataclasses import dataclass

from torchss.cli.options import BaseOptions, ChooseOptions, Options, PredictOptions


@dataclass(frozen=True)
class Command:
    """Its functions are named by import path, so that each is imported only when its turn comes."""

    summary: str
    options: type[BaseOptions]
    run: str  # from the options to the text for standard output
    checks: tuple[str, ...] = ()  # from the options to the options, without torch
    examples: tuple[str, ...] = ()
    leading: str | None = None  # the option that the first of two files stands for


_STUDY = "cohort.csv --outcome cost --treatment drug"

COMMANDS = {
    "estimate": Command(
        "Estimate an effect from a table in which most outcomes are missing.",
        Options,
        "torchss.cli.estimate:estimate",
        ("torchss.cli.checks:check_study",),
        (
            f"{_STUDY} --exclude id --report report.html",
            f"{_STUDY} --labels review.xlsx --key id",
            f"{_STUDY} --estimand ate qte --output results.xlsx",
            "--load study.torchss --estimand subgroups --by age --cuts 50 65",
            "--config study.yaml --json",
        ),
    ),
    "choose": Command(
        "Choose the rows to label next, and write them as a spreadsheet.",
        ChooseOptions,
        "torchss.cli.choose:choose",
        ("torchss.cli.checks:check_choice", "torchss.cli.checks:check_study"),
        (f"{_STUDY} --key id --n 200 --output review.xlsx",),
    ),
    "predict": Command(
        "Predict outcomes and individual effects for new rows, from a saved fit.",
        PredictOptions,
        "torchss.cli.predict:predict",
        ("torchss.cli.checks:check_prediction",),
        (
            "new.csv --load study.torchss --key id --output effects.xlsx",
            "study.torchss new.csv --quantiles 0.1 0.9",
        ),
        leading="load",
    ),
    "demo": Command("Run an example on mothers' earnings.", BaseOptions, "torchss.cli.demo:demo"),
}
