"""The text of a sensitivity analysis: its summary, its warning, and its sentence in the report."""

import numpy as np
import pandas as pd

from torchss.display.text import lines_html, table_html, warnings_html, wrap
from torchss.errors import Finding, Message, note
from torchss.results.sensitivity import Robustness

_UNSTEADY = (
    "Extreme propensities make the variance of the weights hard to estimate, so the bounds and the robustness "
    "value are unreliable. Use a smoother propensity_model, or a larger clip."
)


def warnings(robustness: Robustness) -> tuple[str, ...]:
    """The warning about extreme propensities, if it applies."""
    if not robustness.bias_scale.unsteady:
        return ()
    message = Message(_UNSTEADY)
    message.code = "unsteady_bounds"
    return (message,)


def statement(robustness: Robustness) -> str:
    """The robustness value in plain words, for the report."""
    shares = [f"{value:.1%}" for value in np.atleast_1d(robustness.robustness_value)]
    if len(shares) == 1:
        value = shares[0]
        amount = value
    else:
        value = "; ".join(f"{share} for {name}" for share, name in zip(shares, robustness.names, strict=True))
        amount = "that much"
    text = (
        f"Could an unmeasured confounder bring the estimate to zero? The robustness value is {value}. A confounder "
        f"that explains less than {amount} of the remaining variation in both the outcome and the treatment's weights "
        "could not. A stronger one might."
    )
    if robustness.bias_scale.unsteady:
        text += " Extreme propensities make this value unreliable here."
    return text


def encoder_note(robustness: Robustness, columns: list[str], limits: np.ndarray) -> Finding:
    """The note that gives each effect's (d, 2) range if the encoders missed some confounding."""
    ranges = []
    for index, (name, (lower, upper)) in enumerate(zip(robustness.names, limits, strict=True)):
        scale = robustness.bias_scale
        layout = _number_format(scale.theta[index], np.sqrt(scale.cov[index, 0, 0]))
        ranges.append(f"{lower:{layout}} to {upper:{layout}} for {name}")
    return note("encoder_range", columns=columns, ranges=ranges, limits=limits.tolist())


def summarize(robustness: Robustness) -> str:
    """The scenario, a paragraph for each effect, and any warning."""
    lines = _heading(robustness)
    for index in range(len(robustness.names)):
        lines += ["", *_effect(robustness, index)]
    return "\n".join([*wrap(lines), *wrap(warnings(robustness), "Warning: ")])


def summarize_html(robustness: Robustness) -> str:
    """The same for a notebook, with the bounds in a table."""
    scale = robustness.bias_scale
    rows = []
    paragraphs = []
    for index, value in enumerate(np.atleast_1d(robustness.robustness_value)):
        layout = _number_format(scale.theta[index], np.sqrt(scale.cov[index, 0, 0]))
        figures = [scale.theta[index], *robustness.bounds[index], *robustness.conf_bounds[index]]
        rows.append([*(format(figure, layout) for figure in figures), f"{value:.1%}"])
        paragraphs.append(" ".join(_effect(robustness, index)))
    columns = ["estimate", "lower bound", "upper bound", "lower limit", "upper limit", "robustness value"]
    table = table_html(pd.DataFrame(rows, list(robustness.names), columns))
    return (
        lines_html(_heading(robustness))
        + table
        + lines_html(paragraphs)
        + warnings_html(warnings(robustness))
    )


def _heading(robustness: Robustness) -> list[str]:
    scenario = robustness.scenario
    return [
        "Sensitivity to unmeasured confounding",
        f"Scenario: a confounder explains {scenario.cf_y * 100:g}% of the outcome's remaining variation (cf_y) and "
        f"{scenario.cf_d * 100:g}% of that in the treatment's weights (cf_d), with rho = {scenario.rho:g}.",
    ]


def _effect(robustness: Robustness, index: int) -> list[str]:
    """One effect's bounds, robustness values and benchmark."""
    scenario = robustness.scenario
    theta = robustness.bias_scale.theta[index]
    layout = _number_format(theta, np.sqrt(robustness.bias_scale.cov[index, 0, 0]))
    null = f"{scenario.null:g}"
    lower, upper = robustness.bounds[index]
    ci_lower, ci_upper = robustness.conf_bounds[index]
    value = np.atleast_1d(robustness.robustness_value)[index]
    value_ci = np.atleast_1d(robustness.robustness_value_ci)[index]
    if value_ci:
        about_limit = f"For the confidence limit it is {value_ci:.1%}."
    else:
        about_limit = f"The confidence limit reaches {null} with no confounding at all."
    lines = [
        f"{robustness.names[index]}, estimated at {theta:{layout}}, then lies between {lower:{layout}} and "
        f"{upper:{layout}} (one-sided {scenario.level * 100:g}% confidence limits {ci_lower:{layout}} and "
        f"{ci_upper:{layout}}).",
        f"Robustness value: {value:.1%}. A confounder that explains less than this of both cannot bring the "
        f"estimate to {null}. {about_limit}",
    ]
    comparison = robustness.comparison
    if comparison is not None:
        verdict = "could" if comparison.reaches_null(scenario, robustness.bias_scale)[index] else "could not"
        lines.append(
            f"Benchmark {', '.join(comparison.covariates)}: cf_y = {comparison.cf_y[index]:.1%}, cf_d = "
            f"{comparison.cf_d[index]:.1%} and rho = {comparison.rho[index]:.2f}. Leaving it out changes the estimate "
            f"by {comparison.delta_theta[index]:+{layout}}. A confounder as strong {verdict} "
            f"bring the estimate to {null}."
        )
    return lines


def _number_format(estimate: float, error: float) -> str:
    """A format that shows three digits of the standard error, or of the estimate if it has no error."""
    magnitude = int(np.floor(np.log10(error or abs(estimate) or 1)))
    decimals = max(2 - magnitude, 0)
    return f",.{decimals}f" if decimals < 9 else ".3e"
