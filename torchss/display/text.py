"""A result as text."""

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from torchss.results.result import Result

_WIDTH = 100


def wrap(lines: Iterable[str], prefix: str = "") -> list[str]:
    return [
        textwrap.fill(prefix + line, _WIDTH, subsequent_indent="  ", break_long_words=False) for line in lines
    ]


def rounded(frame: pd.DataFrame) -> pd.DataFrame:
    """A result's table as text, each row to the digits that its standard error supports."""
    rows = []
    for estimate, error, lower, upper, p_value in frame.itertuples(index=False):
        decimals = 2 - int(np.floor(np.log10(error or abs(estimate) or 1)))
        layout = f",.{max(decimals, 0)}f" if decimals < 9 else ".3e"
        numbers = [format(value, layout) for value in (estimate, error, lower, upper)]
        rows.append([*numbers, f"{p_value:.4f}" if p_value >= 1e-4 else "<0.0001"])
    return pd.DataFrame(rows, index=list(frame.index), columns=frame.columns)


def by_arm(result: "Result") -> list[tuple[str, "Result"]]:
    return [(f" of arm {level}", arm) for level, arm in result.arms.items()]


def arm_table(result: "Result", level: float) -> pd.DataFrame:
    tables = [rounded(arm.to_frame(level)).add_suffix(suffix, axis=0) for suffix, arm in by_arm(result)]
    return pd.concat(tables).drop(columns="p_value")


def gain_table(result: "Result") -> pd.DataFrame:
    """The pseudo-supervised estimates, and how much narrower the unlabeled rows made each interval."""
    tables = []
    for suffix, own in [("", result), *(by_arm(result) if len(result.names) <= 3 else [])]:
        assert own.labeled_only is not None
        table = rounded(own.labeled_only.to_frame())[["estimate", "std_error"]]
        widths = zip(np.ptp(own.conf_int(), axis=1), np.ptp(own.labeled_only.conf_int(), axis=1), strict=True)
        table["interval with unlabeled rows"] = [_change(*pair) for pair in widths]
        tables.append(table.add_suffix(suffix, axis=0))
    return pd.concat(tables)


def _change(width: float, before: float) -> str:
    if before == 0:
        return "the same" if width == 0 else "wider"
    if abs(1 - width / before) < 0.005:
        return "the same"
    return f"{abs(1 - width / before):.0%} {'narrower' if width <= before else 'wider'}"


def ratio_lines(result: "Result", level: float, simultaneous: bool) -> list[str]:
    values = np.exp(np.column_stack([result.estimate, result.conf_int(level, simultaneous)]))
    return [
        f"{name.removeprefix('log ').capitalize()}: {value:.3g} ({lower:.3g} to {upper:.3g})"
        for name, (value, lower, upper) in zip(result.names, values, strict=True)
    ]


def summarize(result: "Result", level: float, simultaneous: bool) -> str:
    context = result._context
    lines = [context.title, "", *wrap(context.description), ""]
    lines += [f"Estimates, with {'simultaneous ' * simultaneous}{level * 100:g}% intervals"]
    lines += [rounded(result.to_frame(level, simultaneous)).to_string()]
    if context.log_scale:
        lines += ratio_lines(result, level, simultaneous)
    if result.arms:
        lines += ["", "Each arm", arm_table(result, level).to_string()]
    if result.labeled_only is not None:
        lines += [
            "",
            "Gain from the unlabeled rows, against the same models on labeled rows only (pseudo-supervised)",
        ]
        lines += [gain_table(result).to_string()]
    if context.warnings:
        lines += ["", *wrap(context.warnings, "Warning: ")]
    return "\n".join(lines)
