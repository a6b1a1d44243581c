"""A result's question and answer, in plain words.

The frames of the sentences are here. The estimand supplies the words that go in them, as its `Measure` and its
population.
"""

import numpy as np

from torchss.display.text import group_lines, numbers, scale_of, shown_values, surrogate_lines, width_change
from torchss.results.estimates import Estimates, Subject

_MOST_SENTENCES = 4  # of one result; more would push the warnings off the first screen


def question(result: Estimates) -> str:
    """The question that a result answers."""
    text = result.subject.measure.question or _usual_question(result.subject)
    if result.subject.labeled_only:
        text += " (From the labeled rows only.)"
    return text


def answers(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    """A sentence for each component, or one for all where they are many."""
    values = shown_values(result, level, simultaneous)
    interval = f"{level * 100:g}% CI"
    if simultaneous and len(values) > 1:
        interval = f"simultaneous {interval}"
    if len(values) <= _MOST_SENTENCES:
        lines = [_answer(result, index, row, interval, level) for index, row in enumerate(values)]
    else:
        lowest = int(values[:, 0].argmin())
        highest = int(values[:, 0].argmax())
        low = _answer(result, lowest, values[lowest], interval, level)
        high = _answer(result, highest, values[highest], interval, level)
        lines = [
            f"There are {len(values)} estimates, all in the table below. The lowest: {low} The highest: {high}"
        ]
    return [*lines, *group_lines(result), *result.subject.measure.notes]


def gain(result: Estimates, level: float) -> list[str]:
    """What the unlabeled rows bought: in labels where there are surrogates, and otherwise in the interval's width."""
    if result.without_surrogates is not None:
        lines = surrogate_lines(result, level)
        return (
            lines if len(lines) <= _MOST_SENTENCES else [lines[0], "The others are under Precision, below."]
        )
    if result.labeled_only is None:
        return ["No unlabeled rows were used."]
    widths = np.array([np.ptp(each.limits(level), axis=1) for each in (result, result.labeled_only)]).T
    if not np.isfinite(widths).all():
        return [f"{result.sizes.n_unlabeled:,} unlabeled rows were used."]
    order = np.argsort(widths[:, 0] / widths[:, 1].clip(min=1e-300))
    best = width_change(*widths[order[0]])
    worst = width_change(*widths[order[-1]])
    change = best if best == worst else f"{best} at best, and {worst} at worst"
    subject = "the interval is" if len(widths) == 1 else "the intervals are"
    return [f"With the {result.sizes.n_unlabeled:,} unlabeled rows, {subject} {change}."]


def _usual_question(subject: Subject) -> str:
    topic = subject.measure.topic
    control, *treated = subject.arms
    among = subject.population.values.get("in_question", "")
    if subject.treatment is None:
        return f"What is {topic}?"
    if not treated:
        return f"What would {topic} be with {subject.treatment} = {control}{among}?"
    arms = " or ".join(map(str, treated))
    return f"How does {subject.treatment} = {arms}, rather than {control}, change {topic}{among}?"


def _answer(result: Estimates, index: int, values: np.ndarray, interval: str, level: float) -> str:
    """The sentence for one component. `values` are its estimate and limits, on the scale that is shown."""
    subject = result.subject
    measure = subject.measure
    control, *treated = subject.arms
    size = len(result.names) // max(len(treated), 1)  # components of one comparison
    quantity = _quantity(result, index, size)
    value, lower, upper = numbers(result, values)
    estimated = f"an estimated {value} ({interval} {lower} to {upper})"
    if not treated:
        had = "" if subject.treatment is None else f"With {subject.treatment} = {control}, "
        text = f"{had}{quantity} is {estimated}."
        return text[0].upper() + text[1:]

    arm = treated[index // size]
    if measure.openings is None:
        among = subject.population.values.get("in_answer", "").format(arm=arm, control=control)
        opening = f"With {subject.treatment} = {arm} rather than {control}, {quantity}{among}"
    else:
        opening = measure.openings[index]
    if not np.isfinite(values).all():
        return f"{opening} could be anything: the {interval} is unbounded."

    null = result.null[index]
    if scale_of(result) == "ratio":
        text = f"{opening} {measure.verb} multiplied by {estimated}"
        null = 1
    elif measure.quantities is None:
        text = f"{opening} {measure.verb} {estimated}"
    else:
        text = f"{opening} {measure.verb} {_difference(result, values, interval)}"
    if measure.quotes_arms:
        own, other = _in_arms([result.arms[arm], result.arms[control]], index % size, level)
        text += f": {own} against {other}"
    if values[1] <= null <= values[2]:
        return f"{text}. The data are compatible with no difference."
    return f"{text}."


def _quantity(result: Estimates, index: int, size: int) -> str:
    """One component in words."""
    outcome = result.subject.outcome
    quantities = result.subject.measure.quantities
    if quantities is None:
        return f"the value of {result.names[index]} for {outcome}"
    if size != len(quantities):  # one arm's parameter among each of several treated arms
        return f"{outcome}'s {result.names[index]}"
    return quantities[index % size]


def _difference(result: Estimates, values: np.ndarray, interval: str) -> str:
    """A difference and its limits, with "higher" and "lower" in place of signs."""
    value, lower, upper = [number.lstrip("−") for number in numbers(result, values)]
    if values[2] < 0:
        limits = f"{upper} to {lower} lower"
    elif values[1] < 0:
        limits = f"{lower} lower to {upper} higher"
    else:
        limits = f"{lower} to {upper} higher"
    unit = " percentage points" if scale_of(result) == "points" else ""
    direction = "lower" if values[0] < 0 else "higher"
    return f"an estimated {value}{unit} {direction} ({interval} {limits})"


def _in_arms(arms: list[Estimates], component: int, level: float) -> list[str]:
    """The arms' estimates, all to the digits of the most precise, so that they can be compared at a glance."""
    rows = [shown_values(arm, level)[component] for arm in arms]
    finest = min(rows, key=lambda row: np.ptp(row[np.isfinite(row)]) or np.inf)
    return [numbers(arm, np.r_[row[0]], like=finest)[0] for arm, row in zip(arms, rows, strict=True)]
