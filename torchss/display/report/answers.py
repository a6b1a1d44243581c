"""A result's question and answer, in plain words."""

from collections.abc import Hashable

import numpy as np

from torchss.display.text import group_lines, numbers, scale_of, shown_values, surrogate_lines, width_change
from torchss.results.estimates import Estimates, Subject

_MOST_SENTENCES = 4  # of one result; more would push the warnings off the first screen
_REGRESSIONS = {"linear": "linear", "logistic": "logistic", "quantile_regression": "quantile"}
_POPULATIONS = {
    "among_treated": ", among the treated",
    "overlap_population": ", among those who could have received either",
    "trimmed_population": ", among those with a fair chance of either",
}


def question(result: Estimates) -> str:
    subject = result.subject
    what, (control, *treated) = _topic(subject), subject.arms
    among = _POPULATIONS.get(subject.population.code, "")
    alone = " (From the labeled rows only.)" * subject.labeled_only
    if subject.treatment is None:
        return f"What is {what}?{alone}"
    if not treated:
        return f"What would {what} be with {subject.treatment} = {control}{among}?{alone}"
    if subject.measure.kind == "uptake":
        moved = f"among those whom {subject.treatment} moves"
        return f"How does {_uptake(subject)}, change {_mean(subject)}, {moved}?{alone}"
    arms = " or ".join(map(str, treated))
    return f"How does {subject.treatment} = {arms}, rather than {control}, change {what}{among}?{alone}"


def answers(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    """A sentence for each component, or one for all where they are many."""
    values = shown_values(result, level, simultaneous)
    interval = f"{'simultaneous ' * (simultaneous and len(values) > 1)}{level * 100:g}% CI"
    if len(values) <= _MOST_SENTENCES:
        lines = [_answer(result, index, row, interval, level) for index, row in enumerate(values)]
    else:
        low, high = (
            _answer(result, index, values[index], interval, level)
            for index in (int(values[:, 0].argmin()), int(values[:, 0].argmax()))
        )
        lines = [
            f"There are {len(values)} estimates, all in the table below. The lowest: {low} The highest: {high}"
        ]
    return lines + group_lines(result)


def gain(result: Estimates, level: float) -> list[str]:
    """In labels where there are surrogates, and otherwise in the interval's width."""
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
    best, worst = (width_change(*widths[index]) for index in order[[0, -1]])
    change = best if best == worst else f"{best} at best, and {worst} at worst"
    subject = "the interval is" if len(widths) == 1 else "the intervals are"
    return [f"With the {result.sizes.n_unlabeled:,} unlabeled rows, {subject} {change}."]


def _answer(result: Estimates, index: int, values: np.ndarray, interval: str, level: float) -> str:
    subject, scale = result.subject, scale_of(result)
    control, *treated = subject.arms
    size = len(result.names) // max(len(treated), 1)
    what, (value, lower, upper) = _quantity(result, index, size), numbers(result, values)
    if not treated:
        had = "" if subject.treatment is None else f"With {subject.treatment} = {control}, "
        text = f"{had}{what} is an estimated {value} ({interval} {lower} to {upper})."
        return text[0].upper() + text[1:]
    arm = treated[index // size]
    start, null = f"With {subject.treatment} = {arm} rather than {control}, {what}", result.null[index]
    start += f" among those who received {arm}" * (subject.population.code == "among_treated")
    if subject.measure.kind == "uptake":
        start = f"Among those moved by {subject.treatment} = {arm}, with {_uptake(subject)}, {_mean(subject)}"
    if not np.isfinite(values).all():
        return f"{start} could be anything: the {interval} is unbounded."
    if scale == "ratio":
        verb = "are" if subject.measure.kind == "odds" else "is"
        text, null = f"{start} {verb} multiplied by an estimated {value} ({interval} {lower} to {upper})", 1
    elif subject.measure.kind == "other":
        text = f"{start} is an estimated {value} ({interval} {lower} to {upper})"
    else:
        value, lower, upper = (number.lstrip("−") for number in (value, lower, upper))
        way, low_way, high_way = ("lower" if number < 0 else "higher" for number in values)
        if low_way != high_way:
            limits = f"{lower} lower to {upper} higher"
        else:
            limits = f"{upper} to {lower} lower" if low_way == "lower" else f"{lower} to {upper} higher"
        unit = " percentage points" * (scale == "points")
        text = f"{start} is an estimated {value}{unit} {way} ({interval} {limits})"
    if subject.measure.kind == "mean" and subject.population.code == "everyone":
        text += f": {_in_arm(result, arm, level)} against {_in_arm(result, control, level)}"
    return f"{text}." + " The data are compatible with no difference." * bool(values[1] <= null <= values[2])


def _uptake(subject: Subject) -> str:
    return "{uptake} = {taken}, rather than {untaken}".format(**subject.population.values)


def _in_arm(result: Estimates, arm: Hashable, level: float) -> str:
    return numbers(result.arms[arm], shown_values(result.arms[arm], level)[0])[0]


def _mean(subject: Subject) -> str:
    if subject.measure.kind == "odds" and subject.log_scale:
        return f"the odds of {subject.outcome}"
    return f"the {'risk' if subject.measure.are_risks else 'mean'} of {subject.outcome}"


def _topic(subject: Subject) -> str:
    kind, outcome = subject.measure.kind, subject.outcome
    if kind in ("mean", "odds", "group", "rank", "uptake"):
        return _mean(subject) + {"group": " in each subgroup", "rank": " by group of predicted effect"}.get(
            kind, ""
        )
    if kind in _REGRESSIONS:
        return f"the {_REGRESSIONS[kind]} regression of {outcome}"
    if kind == "quantile" and len(subject.measure.points) == 1:
        return f"{_percentile(subject.measure.points[0])} of {outcome}"
    if kind == "tail":
        return f"the {subject.measure.tail} tail of {outcome}"
    return f"the {subject.estimand} of {outcome}" if kind == "other" else f"the distribution of {outcome}"


def _quantity(result: Estimates, index: int, size: int) -> str:
    subject, measure = result.subject, result.subject.measure
    kind, outcome = measure.kind, subject.outcome
    if kind == "other":
        return f"the value of {result.names[index]} for {outcome}"
    if kind == "uptake":
        return f"the rate of {subject.population.values['uptake']}" if index % size else _mean(subject)
    if size != len(measure.parameters):  # one arm's parameter among each of several treated arms
        return f"{outcome}'s {result.names[index]}"
    name, point = measure.parameters[index % size], measure.points[index % size] if measure.points else 0.0
    if kind in ("mean", "odds", "group", "rank"):
        return _mean(subject) + {"group": f" where {name}", "rank": f" in {name}"}.get(kind, "")
    if kind == "share":
        return f"the share with {outcome} at or below {point:g}"
    if kind == "quantile":
        return f"{_percentile(point)} of {outcome}"
    if kind == "tail":
        end, share = ("highest", 1 - point) if measure.tail == "upper" else ("lowest", point)
        return f"the mean of the {end} {share * 100:g}% of {outcome}"
    modelled = {"linear": "the mean", "logistic": "the log odds"}.get(kind) or _percentile(point)
    if index % size == 0:
        return f"the intercept of {modelled} of {outcome}"
    return f"the change in {modelled} of {outcome} per unit of {name}"


def _percentile(tau: float) -> str:
    number = f"{tau * 100:g}"
    ending = "th" if number[-2:-1] == "1" else {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")
    return "the median" if tau == 0.5 else f"the {number}{ending} percentile"
