"""The subcommands. One entry here makes a subcommand and its help."""

from dataclasses import dataclass

from torchss.cli.options import BaseOptions, ChooseOptions, Options


@dataclass(frozen=True)
class Command:
    """Its functions are named by import path, so that each is imported only when its turn comes."""

    summary: str
    options: type[BaseOptions]
    run: str  # from the options to the text for standard output
    checks: tuple[str, ...] = ()  # from the options to the options, without torch
    examples: tuple[str, ...] = ()


_STUDY = "cohort.csv --outcome cost --treatment drug"

COMMANDS = {
    "estimate": Command(
        "Estimate an effect from a table in which most outcomes are missing.",
        Options,
        "torchss.cli.commands:estimate",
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
    "demo": Command("Run an example on mothers' earnings.", BaseOptions, "torchss.cli.demo:demo"),
}
