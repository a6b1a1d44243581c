"""Results and diagnostics as text: the summary, and the tables and numbers that the report shares with it.

The summary shows estimates as they are. The report shows them on the scale that a reader expects, with percentage
points for risks and ratios as ratios.
"""

import textwrap
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

from torchss.diagnostics.tables import Tables, influence_by_data_row, overlap_by_rows
from torchss.display.sentences import note_sentences, sentence, warning_sentences
from torchss.results.estimates import Estimates, Subject
from torchss.results.groups import Groups

_WIDTH = 100  # of a line of the summary
_WORTH_SAYING = 1.1  # times the labels at hand; a smaller gain is within its own noise
_MOST_NAMES_WITH_ARMS = 3  # with more components, the arms' rows would swamp the table of gains
_TOPICS = ("overlap", "balance", "calibration", "outcome_fit", "labeling", "influence")
SHOWN_ROWS = 10  # of a ranked table, and of its plot


# The scale that a reader expects


def scale_of(result: Estimates) -> str:
    """One of "ratio", "points", "percent" and "plain"."""
    if result.subject.log_scale:
        return "ratio"
    if result.subject.measure.are_risks:
        return "points" if result.arms else "percent"
    return "plain"


def rescaled(result: Estimates, values: np.ndarray) -> np.ndarray:
    """Estimates or limits, on the scale that is shown."""
    scale = scale_of(result)
    if scale == "ratio":
        return np.exp(values)
    if scale == "plain":
        return values
    return 100 * values


def shown_values(result: Estimates, level: float, simultaneous: bool = False) -> np.ndarray:
    """(d, 3): the estimate and its limits."""
    return rescaled(result, np.column_stack([result.derived.theta, result.limits(level, simultaneous)]))


def shown_names(result: Estimates) -> list[str]:
    return [name.removeprefix("log ") if result.subject.log_scale else name for name in result.names]


def layout_for(values: np.ndarray) -> str:
    """A format for an estimate and its limits, which gives two digits of the margin, or else four of the value."""
    margin = float(np.ptp(values[np.isfinite(values)])) / 2 or abs(values[0]) / 100 or 1
    decimals = 1 - int(np.floor(np.log10(margin)))
    return f",.{max(decimals, 0)}f" if decimals < 9 else ".2e"


def numbers(result: Estimates, values: np.ndarray, like: np.ndarray | None = None) -> list[str]:
    """An estimate and its limits as text, with the digits that suit them, or that suit those of `like`."""
    scale = scale_of(result)
    if scale == "ratio":
        return [f"{value:#.3g}".rstrip(".") for value in values]
    layout = layout_for(values if like is None else like)
    if scale != "plain" and layout == ",.0f":
        layout = ".1f"
    unit = "%" if scale == "percent" else ""
    return [format(value, layout).replace("-", "−") + unit for value in values]


# The summary of a result


def wrap(lines: Iterable[str], prefix: str = "") -> list[str]:
    return [
        textwrap.fill(prefix + line, _WIDTH, subsequent_indent="  ", break_long_words=False) for line in lines
    ]


def p_text(p_value: float) -> str:
    return f"{p_value:.4f}" if p_value >= 1e-4 else "<0.0001"


def rounded(frame: pd.DataFrame) -> pd.DataFrame:
    """A result's table as text, each row to the digits that its standard error supports."""
    rows = []
    for estimate, error, lower, upper, p_value in frame.itertuples(index=False):
        decimals = 2 - int(np.floor(np.log10(error or abs(estimate) or 1)))
        layout = f",.{max(decimals, 0)}f" if decimals < 9 else ".3e"
        numbers = [format(value, layout) for value in (estimate, error, lower, upper)]
        rows.append([*numbers, p_text(p_value)])
    return pd.DataFrame(rows, index=list(frame.index), columns=frame.columns)


def by_arm(result: Estimates) -> list[tuple[str, Estimates]]:
    return [(f" of arm {level}", arm) for level, arm in result.arms.items()]


def arm_table(result: Estimates, level: float) -> pd.DataFrame:
    tables = [rounded(arm.frame(level)).add_suffix(suffix, axis=0) for suffix, arm in by_arm(result)]
    return pd.concat(tables).drop(columns="p_value")


def gain_table(result: Estimates, level: float) -> pd.DataFrame:
    """Each interval's width without and with the unlabeled rows. It has no estimate, to be mistaken for the result."""
    tables = []
    parts = [("", result)]
    if len(result.names) <= _MOST_NAMES_WITH_ARMS:
        parts += by_arm(result)
    for suffix, part in parts:
        assert part.labeled_only is not None
        widths = zip(_widths(part.labeled_only, level), _widths(part, level), strict=True)
        rows = [(_width(before), _width(width), width_change(width, before)) for before, width in widths]
        table = pd.DataFrame(rows, list(part.names), ["width, labeled only", "width, all rows", "change"])
        tables.append(table.add_suffix(suffix, axis=0))
    return pd.concat(tables)


def _widths(result: Estimates, level: float) -> np.ndarray:
    return np.ptp(result.limits(level), axis=1)


def _width(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:#.3g}"


def group_table(groups: Groups) -> pd.DataFrame:
    """The number of rows in each group."""
    columns = {"labeled" if arm is None else f"labeled, arm {arm}": n for arm, n in groups.labeled.items()}
    if groups.unlabeled is not None:
        columns["unlabeled"] = groups.unlabeled
    return pd.DataFrame(columns, index=list(groups.names)).map("{:,}".format)


def group_lines(result: Estimates) -> list[str]:
    """A sentence for each test across the result's groups."""
    lines = []
    for test in result.groups.tests if result.groups else ():
        what = "the effect" if result.arms else "the mean"
        if len(result.arms) > 2:
            what += f" of {test.arm}"
        p_value = f"= {p_text(test.p_value)}".replace("= <", "< ")
        if test.is_trend:
            lines.append(
                f"Test of heterogeneity, that {what} rises across the groups: p {p_value} (one-sided)."
            )
            continue
        start = f"Test that {what} is the same in every subgroup"
        if np.isnan(test.p_value):
            lines.append(
                f"{start}: not possible, with so few independent rows or clusters for so many groups."
            )
            continue
        law = (
            f"chi-squared, {test.contrasts}"
            if np.isinf(test.df)
            else f"F, {test.contrasts} and {test.df:.1f}"
        )
        lines.append(f"{start}: p {p_value} (Wald, {law} df).")
    return lines


def surrogate_lines(result: Estimates, level: float = 0.95) -> list[str]:
    """What the surrogates bought, in labels."""
    if result.without_surrogates is None:
        return []
    lines = []
    widths = _widths(result, level)
    without = _widths(result.without_surrogates, level)
    for name, labels, width, before in zip(
        result.names, result.equivalent_labels(), widths, without, strict=True
    ):
        line = f"{name}: with the surrogates the interval is {width_change(width, before)}"
        if labels > _WORTH_SAYING * result.sizes.n_labeled:
            rough = round(labels, 1 - int(np.log10(labels)))  # two digits, since it is an estimate
            rough = min(rough, result.sizes.n_labeled + result.sizes.n_unlabeled)
            line += f", as precise as {rough:,.0f} labels without them (you have {result.sizes.n_labeled:,})"
        lines.append(f"{line}.")
    return lines


def width_change(width: float, before: float) -> str:
    """An interval's width beside an earlier one, as in "12% narrower"."""
    if np.isinf(width) or np.isinf(before):
        return "unbounded" if np.isinf(width) else "bounded"
    if before == 0:
        return "the same" if width == 0 else "wider"
    if abs(1 - width / before) < 0.005:
        return "the same"
    return f"{abs(1 - width / before):.0%} {'narrower' if width <= before else 'wider'}"


def ratio_lines(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    values = shown_values(result, level, simultaneous)
    return [
        f"{name.removeprefix('log ').capitalize()}: {value:.3g} ({lower:.3g} to {upper:.3g})"
        for name, (value, lower, upper) in zip(result.names, values, strict=True)
    ]


def title(subject: Subject) -> str:
    """The heading of a summary, a table or a plot."""
    control, *treated = subject.arms
    if subject.treatment is None:
        text = f"{subject.estimand} of {subject.outcome}"
    elif treated:
        versus = f"{', '.join(map(str, treated))} against {control}"
        text = f"{subject.estimand} of {subject.outcome}, for {subject.treatment} = {versus}"
    else:
        text = f"{subject.outcome} had {subject.treatment} been {control}"
    if subject.labeled_only:
        text += " (labeled rows only)"
    return text


def brief(result: Estimates) -> str:
    """The estimates and their intervals, in full whatever the terminal's width and pandas' options."""
    table = rounded(result.frame())
    rows = [["", *table.columns], *([str(name), *cells] for name, *cells in table.itertuples())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [title(result.subject)]
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        lines.append("  ".join([name.ljust(widths[0]), *padded]))
    return "\n".join([*lines, *_brief_notes(result)])


def brief_html(result: Estimates) -> str:
    table = table_html(rounded(result.frame()))
    warnings = warnings_html(warning_sentences(result.findings))
    return f"{lines_html([title(result.subject)])}{table}{lines_html(_brief_notes(result))}{warnings}"


def _brief_notes(result: Estimates) -> list[str]:
    return ratio_lines(result, 0.95, False) if result.subject.log_scale else []


def table_html(table: pd.DataFrame) -> str:
    """A table of text as escaped HTML, with no cell cut short."""
    with pd.option_context("display.max_colwidth", None):
        return table.to_html()


def lines_html(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def warnings_html(warnings: Iterable[str]) -> str:
    return "".join(f"<p><b>Warning:</b> {escape(message)}</p>" for message in warnings)


def summarize(result: Estimates, description: Iterable[str], level: float, simultaneous: bool) -> str:
    """The text of `Result.summary`. `description` is that of the fit."""
    warnings = warning_sentences(result.findings)
    lines = [title(result.subject), *wrap([sentence(result.subject.population)]), "", *wrap(description), ""]
    kind = "simultaneous " if simultaneous else ""
    heading = f"Estimates, with {kind}{level * 100:g}% intervals"
    if simultaneous and len(result.names) > 1:
        heading += " and p-values to match"
    lines += [heading, rounded(result.frame(level, simultaneous)).to_string()]
    if result.subject.log_scale:
        lines += ratio_lines(result, level, simultaneous)
    lines += wrap(result.subject.measure.notes)
    lines += wrap([*surrogate_lines(result, level), *note_sentences(result.findings)])
    if result.groups:
        lines += [
            "",
            "Rows in each subgroup",
            group_table(result.groups).to_string(),
            *wrap(group_lines(result)),
        ]
    if result.arms:
        lines += ["", "Each arm", arm_table(result, level).to_string()]
    if result.labeled_only is not None:
        lines += [
            "",
            f"Gain from the unlabeled rows: the width of each {level * 100:g}% interval, from the same models",
        ]
        lines += [gain_table(result, level).to_string()]
    if warnings:
        lines += ["", *wrap(warnings, "Warning: ")]
    return "\n".join(lines)


# The diagnostics


def heads(tables: Tables) -> dict[str, tuple[str, pd.DataFrame]]:
    """By topic, a title and the first rows of each table that is not empty."""
    found = {}
    shown = {topic: getattr(tables, topic) for topic in _TOPICS}
    shown |= {"overlap": overlap_by_rows(tables), "influence": influence_by_data_row(tables)}
    for topic, table in shown.items():
        title = topic.replace("_", " ").capitalize()
        if topic == "labeling" and len(table):
            title += f": permutation test p = {tables.labeling_p_value:.2g}"
        if topic in ("balance", "labeling", "influence") and len(table) > SHOWN_ROWS:
            title += f" (the largest {SHOWN_ROWS} of {len(table):,})"
            table = table[:SHOWN_ROWS]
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
