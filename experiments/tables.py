"""Rewrite the docs' tables from the files in docs/results.

A table follows a comment that names its file, then each column's heading and format:

    <!-- results: speed | Job = {job} | Seconds = {seconds:.1f} -->
"""

import re
from pathlib import Path

import pandas as pd
from jsonargparse import auto_cli

DOCS = Path(__file__).parents[1] / "docs"
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
_TABLE = re.compile(r"^(<!-- results: (.*) -->\n)\n*(?:\|.*\n)*\n*", re.MULTILINE)


def rewritten(page: str, results: Path = DOCS / "results") -> str:
    """The page, with each marked table written anew from its file of results."""

    def table(match: re.Match[str]) -> str:
        name, *columns = match[2].split(" | ")
        headings, formats = zip(*(column.split(" = ") for column in columns), strict=True)
        records = (
            pd.read_csv(results / f"{name}.csv").rename(columns={"Unnamed: 0": "index"}).to_dict("records")
        )
        cells = (
            [re.sub(r"(?<!\w)-(?=\d)", "−", form.format_map(row)) for form in formats] for row in records
        )
        rows = [headings, ["---"] * len(headings), *cells]
        text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        if match.end() < len(page):
            text += "\n"  # a blank line before what follows
        return f"{match[1]}\n{text}"

    return _TABLE.sub(table, page)


def main() -> None:
    """First run an experiment with RESULTS=docs/results in its environment."""
    for path in PAGES:
        path.write_text(rewritten(path.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    auto_cli(main)
