"""A sentence for each finding. A warning names the cause, and a fix."""

from collections.abc import Hashable, Iterable
from string import Formatter
from typing import Any

import numpy as np

from torchss.errors import Finding

_ABOUT_DATA = {
    "recorded": "{text}",
    "id_left_out": "Covariate {column!r} has another label in nearly every row, like an ID column, and was left out. "
    "List the covariates without it.",
    "id_column": "Covariate {column!r} looks like an ID column. List the covariates without it.",
}
_ABOUT_FITS = {
    "overlap": "Overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}.",
    "poor_overlap": "Poor overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}. The "
    "effective sample size is {sizes:,.0f}. The estimate leans on the outcome model for such rows and may be "
    "biased; past {share:.0%} of rows, intervals are widened by a rough allowance for that. Restrict the study to "
    "rows that could receive either arm, or estimate the ATT.",
    "balance": "Balance: after weighting, the arms' covariate means differ by at most {gap:.2f} SD.",
    "imbalance": "The propensity does not balance the arms: {term:term} still differs by {gap:.2f} standard "
    "deviations, more than chance explains. The interval then rests on the outcome model. Use a more flexible "
    "propensity_model, or check the known propensity.",
    "effective_size": "Effective labeled rows: {sizes:,.0f}.",
    "small_sample": "The effective sample size is small ({sizes:,.0f}), so intervals may be too short. "
    "Label more rows.",
    "too_many_covariates": "Too few rows to learn the confounding: the propensity had {rows:,} for {covariates:,} "
    "encoded covariates, so the estimate may be biased and its interval too short. Add unlabeled rows that have "
    "the treatment, or keep only plausible confounders.",
    "few_clusters": "Only {clusters} clusters have labeled rows, so clustered intervals may be too short. Label rows "
    "in at least {wanted}, or use a t quantile with {freedom} degrees of freedom.",
    "few_events": "The outcome hardly varies{arm:in arm}: all but {others} labeled rows have {value:g}, so intervals "
    "may be far too short. Label more rows.",
    "outcome_fit": "Outcome model's out-of-fold R²: {r_squared:.2f}.",
    "poor_outcome_model": "The outcome model predicts far worse than a constant (out-of-fold R² {r_squared:.2f}), "
    "which makes the estimate noisy. Use a simpler or penalized outcome_model.",
    "labeling_clipped": "The chance of being labeled was near zero, and was raised, on {rows:,} labeled rows. Rows "
    "like them are barely represented: label more of them, or restrict the study.",
    "labeling_test": "Labeled against unlabeled rows: permutation test p = {p:.2g}.",
    "labeling_not_random": "Labeled and unlabeled rows differ in distribution (p = {p:.2g}), most in {column!r}, so "
    "the estimate may be biased. If labeling depended only on the treatment and covariates, use "
    "labeling='estimate' (--labeling estimate), or give the labeling probabilities.",
    "treatment_leak": "Covariate {column!r} all but determines the treatment. If it is a copy or a consequence of "
    "it, leave it out; if not, the arms do not overlap.",
    "outcome_leak": "Covariate {column!r} all but determines the outcome. If it was measured after the treatment, "
    "leave it out: it would hide the effect.",
    "dominant_row": "One row dominates: data row {row:,} carries {share:.0%} of the labeled rows' variance of the "
    "means. Check its values. With heavy tails, a quantile or a transformed outcome is more reliable than a mean.",
    "weights_unused": "{learner} takes no sample weights, so the {role} model is fitted without them. If the weights "
    "depend on the treatment, use a learner that takes them.",
}
_ABOUT_ESTIMANDS = {
    "paper_variance": "Variance: the paper's, which ignores the sampling error of the unlabeled rows.",
    "thin_side": "Only {count} labeled outcomes lie on one side of {at:g}, too few for a reliable interval. Choose a "
    "point nearer the centre, or label more rows.",
    "thin_tail": "Quantile {at:g} is too far in the tail: about {rows:.1f} effective labeled rows lie beyond it, so "
    "its interval is unreliable. Move it inward or label more rows.",
    "point_mass": "Quantile {at:g} is on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. "
    "Its interval inverts the distribution function's band and may be asymmetric, so report the interval and not "
    "the standard error.",
    "small_regression": "Too few rows for this regression: {rows:.0f} effective labeled rows for {coefficients} "
    "coefficients, so intervals may be too short. Use fewer columns, or label more rows.",
    "small_group": "The group {at!r} is small: with {rows:.0f} effective labeled rows its interval may be too short. "
    "Merge it with another group, or label more of its rows.",
    "jump_at_point_mass": "psi jumps on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. The "
    "equation has no derivative there and the interval is not valid. Use Quantile or QTE, which handle ties, or CDF.",
    "jump_in_tail": "psi jumps too far in the tail: only a few labeled rows lie beyond the jump, so the interval is "
    "unreliable. Move it inward or label more rows.",
}
TEMPLATES = _ABOUT_DATA | _ABOUT_FITS | _ABOUT_ESTIMANDS
_TERMS = {"covariate": "{!r}", "square": "the square of {!r}", "prediction": "the predicted outcome"}


class _Wording(Formatter):
    """A mapping from arms to numbers is listed arm by arm, each in the field's format."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding

    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec == "in arm":
            return "" if value is None else f" in arm {value!r}"
        if format_spec == "term":
            return _TERMS[value].format(self.finding.values["column"])
        if isinstance(value, dict):
            return ", ".join(_in_arm(level, number, format_spec) for level, number in value.items())
        return format(value, format_spec)


def _in_arm(level: Hashable, number: float, format_spec: str) -> str:
    text = "undefined" if np.isnan(number) else format(number, format_spec)
    return text if level is None else f"{text} in arm {level}"


def sentence(finding: Finding) -> str:
    text, arm = (
        _Wording(finding).format(TEMPLATES[finding.code], **finding.values),
        finding.values.get("in_arm"),
    )
    return text if arm is None else f"Arm {arm!r}: {text}"


def warning_sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(sentence(finding) for finding in findings if finding.warns))


def fact_sentences(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(sentence(finding) for finding in findings if not finding.warns)
