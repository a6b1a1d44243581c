"""A result as text."""

import textwrap
from collections.abc import Iterable
from html import escape

import numpy as np
import pandas as pd

from torchss.display.sentences import fact_sentences, sentence, warning_sentences
from torchss.results.estimates import Estimates, Subject

_WIDTH = 100
_WORTH_SAYING = 1.1  # times the labels at hand; a smaller gain is within its own noise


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


def by_arm(result: Estimates) -> list[tuple[str, Estimates]]:
    return [(f" of arm {level}", arm) for level, arm in result.arms.items()]


def arm_table(result: Estimates, level: float) -> pd.DataFrame:
    tables = [rounded(arm.frame(level)).add_suffix(suffix, axis=0) for suffix, arm in by_arm(result)]
    return pd.concat(tables).drop(columns="p_value")


def gain_table(result: Estimates) -> pd.DataFrame:
    """The pseudo-supervised estimates, and how much narrower the unlabeled rows made each interval."""
    tables = []
    for suffix, part in [("", result), *(by_arm(result) if len(result.names) <= 3 else [])]:
        assert part.labeled_only is not None
        table = rounded(part.labeled_only.frame())[["estimate", "std_error"]]
        widths = zip(np.ptp(part.limits(), axis=1), np.ptp(part.labeled_only.limits(), axis=1), strict=True)
        table["interval with unlabeled rows"] = [_change(*pair) for pair in widths]
        tables.append(table.add_suffix(suffix, axis=0))
    return pd.concat(tables)


def surrogate_lines(result: Estimates) -> list[str]:
    """What the surrogates bought, in labels."""
    if result.without_surrogates is None:
        return []
    lines, widths = [], (np.ptp(each.limits(), axis=1) for each in (result, result.without_surrogates))
    for name, labels, width, before in zip(result.names, result.equivalent_labels(), *widths, strict=True):
        line = f"{name}: with the surrogates the interval is {_change(width, before)}"
        if labels > _WORTH_SAYING * result.sizes.n_labeled:
            rough = round(labels, 1 - int(np.log10(labels)))  # two digits, since it is an estimate
            rough = min(rough, result.sizes.n_labeled + result.sizes.n_unlabeled)
            line += f", as precise as {rough:,.0f} labels without them (you have {result.sizes.n_labeled:,})"
        lines.append(f"{line}.")
    return lines


def _change(width: float, before: float) -> str:
    if before == 0:
        return "the same" if width == 0 else "wider"
    if abs(1 - width / before) < 0.005:
        return "the same"
    return f"{abs(1 - width / before):.0%} {'narrower' if width <= before else 'wider'}"


def ratio_lines(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    values = np.exp(np.column_stack([result.derived.theta, result.limits(level, simultaneous)]))
    return [
        f"{name.removeprefix('log ').capitalize()}: {value:.3g} ({lower:.3g} to {upper:.3g})"
        for name, (value, lower, upper) in zip(result.names, values, strict=True)
    ]


def title(subject: Subject) -> str:
    control, *treated = subject.arms
    if subject.treatment is None:
        text = f"{subject.estimand} of {subject.outcome}"
    elif treated:
        versus = f"{', '.join(map(str, treated))} against {control}"
        text = f"{subject.estimand} of {subject.outcome}, for {subject.treatment} = {versus}"
    else:
        text = f"{subject.outcome} had {subject.treatment} been {control}"
    return text + " (labeled rows only)" * subject.labeled_only


def brief(result: Estimates) -> str:
    return f"{title(result.subject)}\n{result.frame().rename_axis(None)}"


def brief_html(result: Estimates) -> str:
    table = result.frame().rename_axis(None).to_html()
    return f"<p>{escape(title(result.subject))}</p>{table}{warnings_html(warning_sentences(result.findings))}"


def warnings_html(warnings: Iterable[str]) -> str:
    return "".join(f"<p><b>Warning:</b> {escape(message)}</p>" for message in warnings)


def summarize(result: Estimates, description: Iterable[str], level: float, simultaneous: bool) -> str:
    warnings = warning_sentences(result.findings)
    lines = [title(result.subject), *wrap([sentence(result.subject.population)]), "", *wrap(description), ""]
    lines += [f"Estimates, with {'simultaneous ' * simultaneous}{level * 100:g}% intervals"]
    lines += [rounded(result.frame(level, simultaneous)).to_string()]
    if result.subject.log_scale:
        lines += ratio_lines(result, level, simultaneous)
    lines += wrap([*surrogate_lines(result), *fact_sentences(result.interval_findings())])
    if result.arms:
        lines += ["", "Each arm", arm_table(result, level).to_string()]
    if result.labeled_only is not None:
        lines += [
            "",
            "Gain from the unlabeled rows, against the same models on labeled rows only (pseudo-supervised)",
        ]
        lines += [gain_table(result).to_string()]
    if warnings:
        lines += ["", *wrap(warnings, "Warning: ")]
    return "\n".join(lines)
