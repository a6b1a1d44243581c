"""A result on the scale that a reader expects: percentage points for risks, and ratios as ratios."""

import numpy as np

from torchss.results.estimates import Estimates


def scale_of(result: Estimates) -> str:
    """One of "ratio", "points", "percent" and "plain"."""
    if result.subject.log_scale:
        return "ratio"
    if result.subject.measure.are_risks:
        return "points" if result.arms else "percent"
    return "plain"


def rescaled(result: Estimates, values: np.ndarray) -> np.ndarray:
    scale = scale_of(result)
    return np.exp(values) if scale == "ratio" else values if scale == "plain" else 100 * values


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


def numbers(result: Estimates, values: np.ndarray) -> list[str]:
    """An estimate and its limits as text."""
    scale = scale_of(result)
    if scale == "ratio":
        return [f"{value:#.3g}".rstrip(".") for value in values]
    layout = layout_for(values)
    if scale != "plain" and layout == ",.0f":
        layout = ".1f"
    return [format(value, layout).replace("-", "−") + "%" * (scale == "percent") for value in values]
