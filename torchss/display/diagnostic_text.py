"""The diagnostics as text."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from torchss.diagnostics.tables import Tables
from torchss.display.text import warnings_html

_TOPICS = ("overlap", "balance", "calibration", "outcome_fit", "labeling", "influence")
SHOWN_ROWS = 10  # of a ranked table, and of its plot


def heads(tables: Tables, row_level: bool = True) -> dict[str, tuple[str, pd.DataFrame]]:
    """By topic, a title and the first rows of each table that is not empty."""
    found, shown = {}, {topic: getattr(tables, topic) for topic in _TOPICS}
    shown |= {"overlap": tables.overlap_by_rows, "influence": tables.influence_by_data_row}
    if not row_level:
        shown["overlap"] = shown["overlap"].drop(columns=["min", "max"])
        del shown["influence"]
    for topic, table in shown.items():
        title = topic.replace("_", " ").capitalize()
        if topic == "labeling" and len(table):
            title += f": permutation test p = {tables.labeling_p_value:.2g}"
        if topic in ("balance", "labeling", "influence") and len(table) > SHOWN_ROWS:
            table, title = table[:SHOWN_ROWS], f"{title} (the largest {SHOWN_ROWS} of {len(table):,})"
        if len(table):
            found[topic] = title, table
    return found


def tables_text(tables: Tables, warnings: Iterable[str]) -> str:
    shown = [f"{title}\n{table.to_string(float_format=short)}" for title, table in heads(tables).values()]
    return "\n\n".join([*(f"Warning: {message}" for message in warnings), *shown])


def tables_html(tables: Tables, warnings: Iterable[str]) -> str:
    shown = (
        f"<h4>{escape(title)}</h4>{table.to_html(float_format=short)}"
        for title, table in heads(tables).values()
    )
    return warnings_html(warnings) + "".join(shown)


def short(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
