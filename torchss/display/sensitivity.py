"""Sensitivity to unmeasured confounding, in words."""

import numpy as np

from torchss.display.text import wrap
from torchss.results.sensitivity import Robustness

_UNSTEADY = (
    "Extreme propensities make the variance of the weights hard to estimate, so the bounds and the robustness "
    "value are unreliable. Use a smoother propensity_model, or a larger clip."
)


def warnings(robustness: Robustness) -> tuple[str, ...]:
    return (_UNSTEADY,) * robustness.bias_scale.unsteady


def statement(robustness: Robustness) -> str:
    """The robustness value in one sentence, for the report."""
    names, shares = robustness.names, [f"{value:.1%}" for value in robustness.values()]
    each = "; ".join(f"{share} for {name}" for share, name in zip(shares, names, strict=True))
    return (
        "To explain the estimate away, unmeasured confounding would have to account for at least "
        f"{shares[0] if len(names) == 1 else 'a share'} of the remaining variation in the outcome or in the "
        f"treatment's weights, and that much of both could do it (the robustness value{f': {each}' * (len(names) > 1)}"
        f"{', which extreme propensities make unreliable here' * robustness.bias_scale.unsteady})."
    )


def summarize(robustness: Robustness) -> str:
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
    theta, null = robustness.bias_scale.theta[index], f"{robustness.scenario.null:g}"
    error = np.sqrt(robustness.bias_scale.cov[index, 0, 0])
    decimals = max(2 - int(np.floor(np.log10(error or abs(theta) or 1))), 0)
    layout = f",.{decimals}f" if decimals < 9 else ".3e"
    (lower, upper), (low, high) = robustness.bounds[index], robustness.limits[index]
    value, for_limit = robustness.values()[index], robustness.values(for_limit=True)[index]
    lines = [
        f"{robustness.names[index]}, estimated at {theta:{layout}}, then lies between {lower:{layout}} and "
        f"{upper:{layout}} (one-sided {robustness.scenario.level * 100:g}% confidence limits {low:{layout}} and "
        f"{high:{layout}}).",
        f"Robustness value: {value:.1%}. A confounder that explains less than this of both cannot bring the "
        f"estimate to {null}. "
        + (
            f"For the confidence limit it is {for_limit:.1%}."
            if for_limit
            else f"The confidence limit reaches {null} with no confounding at all."
        ),
    ]
    if (comparison := robustness.comparison) is not None:
        verdict = "could" if robustness.comparison_suffices()[index] else "could not"
        lines.append(
            f"Benchmark {', '.join(comparison.covariates)}: cf_y = {comparison.cf_y[index]:.1%}, cf_d = "
            f"{comparison.cf_d[index]:.1%} and rho = {comparison.rho[index]:.2f}. Leaving it out changes the estimate "
            f"by {comparison.delta_theta[index]:+{layout}}. A confounder as strong {verdict} "
            f"bring the estimate to {null}."
        )
    return lines
