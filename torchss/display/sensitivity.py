"""The text of a sensitivity analysis: its summary, its warning, and its sentence in the report."""

import numpy as np

from torchss.display.text import wrap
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
    """The robustness value in one sentence, for the report."""
    shares = [f"{value:.1%}" for value in np.atleast_1d(robustness.robustness_value)]
    aside = "the robustness value"
    if len(shares) == 1:
        amount = shares[0]
    else:
        amount = "a share"
        each = [f"{share} for {name}" for share, name in zip(shares, robustness.names, strict=True)]
        aside += ": " + "; ".join(each)
    if robustness.bias_scale.unsteady:
        aside += ", which extreme propensities make unreliable here"
    return (
        f"To explain the estimate away, unmeasured confounding would have to account for at least {amount} of the "
        "remaining variation in the outcome or in the treatment's weights, and that much of both could do it "
        f"({aside})."
    )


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
    scenario = robustness.scenario
    lines = [
        "Sensitivity to unmeasured confounding",
        f"Scenario: a confounder explains {scenario.cf_y * 100:g}% of the outcome's remaining variation (cf_y) and "
        f"{scenario.cf_d * 100:g}% of that in the treatment's weights (cf_d), with rho = {scenario.rho:g}.",
    ]
    for index in range(len(robustness.names)):
        lines += ["", *_effect(robustness, index)]
    return "\n".join([*wrap(lines), *wrap(warnings(robustness), "Warning: ")])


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
