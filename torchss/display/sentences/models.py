"""Sentences about the nuisance models, and data that contradict what the fit was told."""

TEMPLATES = {
    "balance": "Balance: after weighting, the arms' covariate means differ by at most {gap:.2f} SD.",
    "imbalance": "The propensity does not balance the arms: {term:term} still differs by {gap:.2f} standard "
    "deviations, more than chance explains. The interval then rests on the outcome model. Use a more flexible "
    "propensity_model, or check the known propensity.",
    "too_many_covariates": "Too few rows to learn the confounding: the propensity had {rows:,} for {covariates:,} "
    "encoded covariates, so the estimate may be biased and its interval too short. Add unlabeled rows that have "
    "the treatment, or keep only plausible confounders.",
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
    "weights_unused": "{learner} takes no sample weights, so the {role} model is fitted without them. If the weights "
    "depend on the treatment, use a learner that takes them.",
}
