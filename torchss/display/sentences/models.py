"""Sentences about the nuisance models, and data that contradict what the fit was told."""

TEMPLATES = {
    "encoded_confounders": "What the encoders miss in {columns} is not adjusted for, and no interval shows it.",
    "balance": "Balance: after weighting, the arms' covariate means differ by at most {gap:.2f} SD.",
    "imbalance": "The propensity does not balance the arms: {term:term} still differs by {gap:.2f} standard "
    "deviations, more than chance explains. The interval then rests on the outcome model. Use a more flexible "
    "propensity_model, or check the known propensity.",
    "raw_unread": "The outcome model reads {columns} and the {model} model does not, so it misses a possible "
    "confounder. The interval then rests on the outcome model, and may be too short. Give propensity_model a "
    "learner that reads the same columns.",
    "raw_unread_by_outcome": "The outcome model does not read {columns}, which only propensity_model adjusts for.",
    "too_many_covariates": "Too few rows to learn the confounding: the propensity had {rows:,} for {covariates:,} "
    "encoded covariates, so the estimate may be biased and its interval too short. Add unlabeled rows that have "
    "the treatment, or keep only plausible confounders.",
    "outcome_fit": "Outcome model's out-of-fold R²: {r_squared:.2f}.",
    "poor_outcome_model": "The outcome model predicts worse than a constant (out-of-fold R² {r_squared:.2f}), "
    "which makes the estimate noisy. Use a simpler or penalized outcome_model.",
    "labeling_clipped": "The chance of being labeled was near zero, and was raised, on {rows:,} labeled rows. Rows "
    "like them are barely represented: label more of them, or restrict the study.",
    "labeling_test": "Labeled against unlabeled rows: permutation test p = {p:.2g}.",
    "labeling_not_random": "Labeled and unlabeled rows differ in distribution (p = {p:.2g}), most in {column!r}, so "
    "the estimate may be biased. If labeling depended only on the treatment, covariates, surrogates and weights, use "
    "labeling='estimate' (--labeling estimate), or give the labeling probabilities.",
    "treatment_leak": "Covariate {column!r} all but determines the treatment. If it is a copy or a consequence of "
    "it, leave it out; if not, the arms do not overlap.",
    "outcome_leak": "Covariate {column!r} all but determines the outcome. If it was measured after the treatment, "
    "it would hide the effect: move it to surrogates (--surrogates), where it narrows the interval.",
    "weights_unused": "{learner} takes no sample weights, so the {role} model is fitted without them. If the weights "
    "depend on the treatment, use a learner that takes them.",
    "joint_outcome_leak": "Covariates {columns} together all but reproduce the outcome. Leave out those measured "
    "after the treatment, or move them to surrogates (--surrogates): as covariates they hide the effect.",
    "surrogate_fit": "The surrogates explain {share:.0%} of the outcome's variance that the covariates leave.",
    "surrogates_idle": "The surrogates are not used, since every row is labeled.",
    "surrogate_is_outcome": "The surrogate {column!r} equals the outcome on every labeled row. If it was corrected or "
    "filled in from the labels, the interval is wrong: give its values as they were before labeling.",
    "propensity_level": "The known propensity of arm {arm!r} averages {expected:.1%}, but {observed:.1%} of the rows "
    "are in that arm, so the interval may be wrong. Correct it, or leave out propensity_model to have it learned.",
    "propensity_shifted": "The learned propensity of arm {arm!r} averaged {expected:.1%} where the labeled rows show "
    "{observed:.1%}, so its log odds were shifted to agree.",
    "labeling_shifted": "The learned chances of being labeled implied {ratio:.2f} times the rows supplied, so their "
    "log odds were shifted to agree.",
    "labeling_total": "By the chances in {column!r}, the labeled rows were drawn from {ratio:.2f} times as many rows "
    "as were supplied, so the estimate may be biased. Correct the chances, or supply just the rows that the labeled "
    "ones were drawn from, each once.",
    "labeling_gap": "The covariates {columns} set {share:.0%} of the unlabeled rows apart from the labeled ones, so "
    "the estimate may be biased. If they only record the labeling, leave them out of covariates. If rows were "
    "chosen by them, restrict the study to rows that could have been labeled.",
    "blanks_not_random": "Labeled rows differ in treatment from the unlabeled rows that have one (p = {p:.2g}), so "
    "the estimate may be biased. If blanks depend on the arm, blank the treatment of every unlabeled row. If "
    "labeling does, use labeling='estimate' (--labeling estimate).",
    "blanks_set_aside": "The labeling model was fitted without {rows:,} unlabeled rows that have no treatment.",
    "blanks_drawn": "For the labeling model only, {rows:,} blank treatments were drawn from a model of the other "
    "unlabeled rows. This takes blanks to be at random given the covariates.",
    "labeling_without_treatment": "Too few unlabeled rows have a treatment for the labeling model to use it. Effects "
    "among the treated then need labeling that does not depend on the treatment.",
}
