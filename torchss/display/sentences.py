"""The sentences of warnings and notes: one table, by the finding's code.

A warning names its cause and a fix. A finding that belongs to one estimand brings its template with it, from that
estimand's file. Templates are those of `str.format`, with the further formats that `_Wording` lists.
"""

from collections.abc import Hashable, Iterable, Sequence
from string import Formatter
from typing import Any

import numpy as np

from torchss.display.repeats import extent, group_repeats
from torchss.errors import Finding, Message

TEMPLATES = {
    # ---- Reading the columns ----
    "recorded": "{text}",
    "withheld": (
        "A {kind} with the code {code} is withheld, since it may name single rows. The analyst can read it in "
        "the result's summary."
    ),
    "status_guessed": (
        "In the status {column!r}, {reading}. That is a guess, and a wrong one gives the curve of something else. "
        "Say which is which with event= (--event) and censored= (--censored)."
    ),
    "status_without_time": (
        "{rows:,} rows have a status in {column!r} and no time, so they are unlabeled. If every row has a status, "
        "naming it as a surrogate too narrows the intervals."
    ),
    "labeling_follows_status": (
        "Whether a row has a time depends on its status {column!r}, which biases the curves. Give each row's "
        "probability of being labeled as labeling=, or name the status as a surrogate too, with labeling='estimate'."
    ),
    "status_undeclared": (
        "The outcome {column!r} looks like a censored time, but was analysed as if every event had been seen, which "
        "overstates risks. If follow-up ended before the event on some rows, give {advice} as status (--status), "
        "with a horizon (--horizon)."
    ),
    "surrogate_copies_time": (
        "The surrogate {column!r} repeats the follow-up time on {share:.0%} of the {unit}. If it was taken from the "
        "review, the interval is wrong. For the time of another event, keep it only where that event happened."
    ),
    "few_by_horizon": (
        "Only {n} labeled rows{arm:in arm} have the event by the horizon, so intervals may be too short. Label more "
        "rows, or choose a later horizon."
    ),
    "few_at_horizon": (
        "Few labeled rows remain under observation at the horizon of {horizon:g}: {sizes:,}. Intervals near it may "
        "be too short. Choose an earlier horizon, such as {suggested:g}, or label more rows."
    ),
    "id_left_out": (
        "{role} {column!r} has another label in nearly every row, like an ID column, and was left out. Leave "
        "it out of the list."
    ),
    "text_left_out": (
        "{role} {column!r} has another label in nearly every row, like an ID column, and was left out. If it "
        "is an ID, leave it out of the list. If it is free text or paths, adjust for it with "
        "learners.Deep(encoders=...)."
    ),
    "id_column": "{role} {column!r} looks like an ID column. Leave it out of the list.",
    "notes_left_out": (
        "Column {column!r} looks like free text, such as notes, and was left out of the covariates. Name it "
        "in exclude (--exclude) to silence this, or in categorical to adjust for it."
    ),
    "flattened": (
        "The arrays of shape {shape} in {column!r} were flattened into {n:,} columns. To keep their shape, "
        "use learners.Deep(encoders=...)."
    ),
    "missing_code": (
        "Column {column!r} has {code}{meaning} on {bound}{rows:,} rows, which looks like a code for a "
        "missing value but was read as a real one. If it is a code, say so: torchss.File(path, "
        "missing=[{code}]), or --missing {code}. In a DataFrame, replace it with NaN."
    ),
    "date_code": (
        "Column {column!r} has the date {code} on {bound}{rows:,} rows, which is probably a code for 'still "
        "open' or 'unknown' but was read as a real date. If it is a code, name it as the file writes it: "
        "torchss.File(path, missing=['{code}']), or --missing {code}. In a DataFrame, replace it with NaT."
    ),
    "case_merged": (
        "In {column!r}, {n:,} spellings that differ from another only in letter case were merged with it, "
        "such as {variant!r} with {shown!r}."
    ),
    "case_kept": (
        "In {column!r}, the short codes {spellings} are all common, so letter case was taken to matter and "
        "they were kept apart. If they mean the same, write them alike. If not, listing the column in "
        "categorical confirms it."
    ),
    "control_guessed": (
        "The control of {column!r} was taken to be {control}, which is a guess, and the wrong one reverses "
        "the effect. Name it: control={control} or control={other} (--control)."
    ),
    "zero_weights": "{rows:,} rows have a weight of zero in {column!r}, and were left out.",
    # ---- Joining labels and unlabeled rows ----
    "labels_repeated": (
        "{rows:,} rows of {table} repeat a key without a different {label}, and were merged: {keys}."
    ),
    "labels_blank": "{rows:,} rows of {table} have a blank {label}, so they give no label: {keys}.",
    "labels_blank_unmatched": (
        "{rows:,} rows of {table} have a blank {label} and match no row of the data: {keys}."
    ),
    "reviews_skipped": (
        "{rows:,} rows of {table} are marked for review but have a blank {label}: {keys}. Unless they "
        "were skipped by chance, that biases the estimate. Fill them in."
    ),
    "review_stopped": (
        "The review in {table} stopped after {rows:,} of {total:,} rows. They were in random order, so they are a "
        "valid sample, and the labeling probabilities were scaled to match."
    ),
    "review_not_begun": (
        "None of the {total:,} rows to review in {table} is filled in, so only the earlier labels are used. Check "
        "that this is the copy that came back from the reviewers."
    ),
    "reviews_deleted": (
        "{rows:,} of the {total:,} rows chosen for review have been deleted from {table}. The probabilities were "
        "scaled as if they were lost by chance, and the estimate is biased if not. Restore them, blank if unreviewed."
    ),
    "reviews_unsure": (
        "{rows:,} rows of {table} are marked Unsure, and count as unlabeled: {keys}. That biases the estimate if "
        "their {label}s differ from those of similar rows. Settle them, or estimate again with each extreme answer."
    ),
    "reviews_unasked": (
        "{rows:,} rows of {table} have the {label} but were not chosen for review: {keys}. The probabilities do not "
        "allow for them, which can bias the estimate. Keep those {label}s in another column."
    ),
    "sheet_labeling_guessed": (
        "{table} has a review sheet's columns but no design tag, so {column!r} was taken for the labeling "
        "probabilities by its name, and deleted rows cannot be seen. If it is right and whole, confirm with "
        "labeling={column!r} (--labeling)."
    ),
    "sheet_labeling_unused": (
        "{table} is a review sheet, whose probabilities in {column!r} are not used because labeling was set to "
        "something else. Drop labeling= (--labeling) to use them."
    ),
    "column_from_labels": (
        "{column!r} is in both the data and {table}. The data's was read only for labeled rows that have "
        "none there."
    ),
    "chances_as_weights": "There are no unlabeled rows, so each row is weighted by 1 / {column}.",
    "larger_study": (
        "{labels:,} labels are more than this cohort's {rows:,} rows, so the plan is for a larger study with every "
        "row labeled. Give n_unlabeled, which may be 0, to say how many more rows it would have."
    ),
    "copies_removed": (
        "{rows:,} unlabeled rows are copies of labeled rows, and were left out so that nobody counts twice. "
        "Remove the labeled rows from the unlabeled ones to silence this."
    ),
    "labeled_rows_recur": (
        "At least {rows:,} labeled rows seem to recur among the unlabeled rows, more than chance explains. "
        "They count twice, so intervals are too short. Remove the labeled rows from the unlabeled ones."
    ),
    # ---- The propensity, and confounding ----
    "balance": "Balance: after weighting, the arms' covariate means differ by at most {gap:.2f} SD.",
    "imbalance": (
        "The propensity does not balance the arms: {term:term} still differs by {gap:.2f} standard "
        "deviations, more than chance explains. The interval then rests on the outcome model. Use a more "
        "flexible propensity_model, or check the known propensity."
    ),
    "propensity_level": (
        "The known propensity of arm {arm!r} averages {expected:.1%}, but {observed:.1%} of the rows are in "
        "that arm, so the interval may be wrong. Correct it, or leave out propensity_model to have it "
        "learned."
    ),
    "propensity_shifted": (
        "The learned propensity of arm {arm!r} averaged {expected:.1%} where the labeled rows show "
        "{observed:.1%}, so its log odds were shifted to agree."
    ),
    "clip_raised": (
        "Some rows could hardly have been in arm {arm!r}, so its weights treat every propensity under "
        "{floor:.2g} as that much. This affects {clipped:,} labeled rows, and keeps any one from deciding the "
        "estimate."
    ),
    "too_many_covariates": (
        "Too few rows to learn the confounding: the propensity had {rows:,} for {covariates:,} encoded "
        "covariates, so the estimate may be biased and its interval too short. Add unlabeled rows that have "
        "the treatment, or keep only plausible confounders."
    ),
    "treatment_leak": (
        "Covariate {column!r} all but determines the treatment. If it is a copy or a consequence of it, "
        "leave it out; if not, the arms do not overlap."
    ),
    "encoded_confounders": (
        "What the encoders miss in {columns} is not adjusted for, and no interval shows it."
    ),
    "confounding_left": (
        "Rows that are alike in {columns} are still alike in their treatment, beyond what the propensity "
        "predicts. So the encoders missed some confounding, which may bias an average effect by about "
        "{bias:.2g}. Use a pretrained or better suited encoder, more unlabeled rows, or surrogates."
    ),
    "encoder_range": (
        "If the encoders found only three quarters of the confounding in {columns}, the 95% interval extends to: "
        "{ranges}."
    ),
    "encoder_collapsed": (
        "Training made the encoder of {columns} give all rows nearly the same embedding, so confounders there may "
        "not be adjusted for. Lower encoder_learning_rate: a pretrained transformer needs about 2e-5."
    ),
    "network_never_improved": (
        "A network of Deep never improved on its random start, so it adjusts for nothing. {advice} learning_rate, "
        "or the rate of your optimizer."
    ),
    "too_few_to_pretrain": (
        "The sample of the unlabeled rows holds only {rows:,} with a treatment, which is fewer than the labeled "
        "rows, so the outcome's networks were not pretrained. Give large images as paths, or leave out the "
        "unlabeled rows that have no treatment."
    ),
    "nothing_learned": (
        "No epoch improved Deep's networks. Either their inputs do not predict their target, or they need another "
        "learning_rate or more max_epochs."
    ),
    "raw_unread": (
        "The outcome model reads {columns} and the {model} model does not, so it misses a possible "
        "confounder. The interval then rests on the outcome model, and may be too short. Give "
        "propensity_model a learner that reads the same columns."
    ),
    "raw_unread_by_outcome": (
        "The outcome model does not read {columns}, which only propensity_model adjusts for."
    ),
    "weights_unused": (
        "{learner} takes no sample weights, so the {role} model is fitted without them. If the weights "
        "depend on the treatment, use a learner that takes them."
    ),
    "lost_learner": (
        "This saved fit does not hold its propensity learner, so {column!r} was modelled by logistic "
        "regression. The result differs a little from the original's. Fit again to use that learner."
    ),
    # ---- The outcome model and the surrogates ----
    "outcome_fit": "Outcome model's out-of-fold R²: {r_squared:.2f}.",
    "poor_outcome_model": (
        "The outcome model predicts worse than a constant (out-of-fold R² {r_squared:.2f}), which makes the "
        "estimate noisy. Use a simpler or penalized outcome_model."
    ),
    "outcome_leak": (
        "Covariate {column!r} all but determines the outcome. If it was measured after the treatment, it "
        "would hide the effect: move it to surrogates (--surrogates), where it narrows the interval."
    ),
    "joint_outcome_leak": (
        "Covariates {columns} together all but reproduce the outcome. Leave out those measured after the "
        "treatment, or move them to surrogates (--surrogates): as covariates they hide the effect."
    ),
    "surrogate_fit": (
        "The surrogates explain {share:.0%} of the outcome's variance that the covariates leave."
    ),
    "guess_agreement": (
        "Of the surrogates, {column!r} is the best guess at the treatment: its commonest arm for each value or "
        "range is right on {share:.0%} of the labeled rows, against {expected:.0%} for the largest arm alone."
    ),
    "guess_among_covariates": (
        "Covariate {column!r} looks like a guess at the treatment: it gives the arm of {share:.0%} of the labeled "
        "rows. Adjusting for a guess spoils the overlap and can bias the effect. Move it to surrogates "
        "(--surrogates), unless it was settled before the treatment."
    ),
    "treatments_set_aside": (
        "Only {rows:,} of {total:,} unlabeled rows have a treatment, so those were not read, and the surrogates "
        "serve as guesses at both the treatment and the outcome."
    ),
    "surrogates_idle": "The surrogates are not used, since every row is labeled.",
    "surrogate_is_outcome": (
        "The surrogate {column!r} equals the {label} on every labeled row. If it was corrected or filled in "
        "from the labels, the interval is wrong: give its values as they were before labeling."
    ),
    "surrogate_faultless": (
        "The surrogate {column!r} agrees with all {rows:,} labels. Intervals allow for errors that were not "
        "seen, provided that it was not corrected from the labels."
    ),
    "rare_slips": (
        "The surrogates give the outcome all but exactly, apart from rare slips (seen: {slips:,}). Nothing "
        "bounds the size of a slip that was not seen, so intervals may be far too short. Label rows until "
        "each arm shows about {wanted} slips, or ask for CDF, where an error's size is bounded."
    ),
    # ---- Who was labeled, and whose treatment is blank ----
    "labeling_test": "Labeled against unlabeled rows: permutation test p = {p:.2g}.",
    "labeling_not_random": (
        "Labeled and unlabeled rows differ in distribution (p = {p:.2g}), most in {column!r}, so the "
        "estimate may be biased. If labeling depended only on the {shared}, covariates, surrogates and "
        "weights, use labeling='estimate' (--labeling estimate), or give the labeling probabilities."
    ),
    "labeling_clipped": (
        "The probability of being labeled was near zero, and was raised, on {rows:,} labeled rows. Rows like "
        "them are barely represented: label more of them, or restrict the study."
    ),
    "labeling_shifted": (
        "The learned probabilities of being labeled implied {ratio:.2f} times the rows supplied, so their "
        "log odds were shifted to agree."
    ),
    "labeling_total": (
        "By the probabilities in {column!r}, the labeled rows were drawn from {ratio:.2f} times as many rows "
        "as were supplied, so the estimate may be biased. Correct the probabilities, or supply just the rows "
        "that the labeled ones were drawn from, each once."
    ),
    "labeling_gap": (
        "The covariates {columns} set {share:.0%} of the unlabeled rows apart from the labeled ones, so the "
        "estimate may be biased. If they only record the labeling, leave them out of covariates. If rows "
        "were chosen by them, restrict the study to rows that could have been labeled."
    ),
    "labeling_without_treatment": (
        "Too few unlabeled rows have a treatment for the labeling model to use it. Effects among the treated "
        "or the untreated then need labeling that does not depend on the treatment."
    ),
    "blanks_not_random": (
        "Labeled rows differ in treatment from the unlabeled rows that have one (p = {p:.2g}), so the "
        "estimate may be biased. If blanks depend on the arm, blank the treatment of every unlabeled row. If "
        "labeling does, use labeling='estimate' (--labeling estimate)."
    ),
    "censoring_modelled": (
        "Censoring appears to depend on the covariates, so its probability comes from a Cox model and not from "
        "the Kaplan-Meier estimate."
    ),
    "censoring_limited": (
        "On {rows:,} of the labeled rows, the hazard of censoring was lowered to the highest among the rows that were "
        "still under observation, so that no weight rests on an extrapolation."
    ),
    "censoring_clipped": (
        "The probability of not being censored was raised to {floor:.2g} on {rows:,} of the labeled rows."
    ),
    "follow_up_unlikely": (
        "For {share:.0%} of the rows, the probability of not being censored before the horizon is under "
        "{floor:.2g}. Late estimates lean on a model's guess at their events, and the intervals may be too short. "
        "Choose an earlier horizon."
    ),
    "seen_clipped": (
        "The probability that a treatment is recorded was raised to {floor:.2g} on {share:.2%} of the "
        "unlabeled rows."
    ),
    "treatment_rarely_seen": (
        "On {share:.0%} of the unlabeled rows, the probability that the treatment is recorded is under "
        "{floor:.2g}. The estimate leans on a model's guess at their treatments, and its interval may be too "
        "short. Record the treatment of some such rows, or restrict the study."
    ),
    "blanks_unmodelled": (
        "This fit was saved by a release that took its {rows:,} blank treatments to be completely at random. "
        "If they depend on a covariate or a surrogate, the estimate is biased. Fit again to model them."
    ),
    "labeling_unused": (
        "{learner} takes no sample weights, so the outcome model ignores the unequal probabilities of being "
        "labeled. Its predictions, and a sensitivity analysis, may be biased if labeling depends on more than "
        "the covariates and the treatment. Use an outcome_model that takes weights."
    ),
    "blanks_set_aside": (
        "The labeling model was fitted without {rows:,} unlabeled rows that have no treatment."
    ),
    "blanks_drawn": (
        "For the labeling model only, {rows:,} blank treatments were drawn from a model of the other "
        "unlabeled rows. This takes blanks to be at random given the covariates."
    ),
    # ---- How much the labeled rows can tell of a population ----
    "everyone": "Population: that of all {rows:,} rows, labeled or not{weights:weighted}.",
    "overlap": "Overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}.",
    "poor_overlap": (
        "Poor overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}. The "
        "effective sample size is {sizes:,.0f}. The estimate leans on the outcome model for such rows and "
        "may be biased; past {share:.0%} of rows, intervals are widened by a rough allowance for that. "
        "Restrict the study to rows that could receive either arm, or estimate the {ways_out:or}. If the "
        "treatment was randomized, give its known probability as propensity_model."
    ),
    "unlabeled_rows_unused": (
        "This estimate uses the labeled rows alone. Its population is defined by the propensity, and this "
        "model overfits the treatments of the unlabeled rows that trained it. A smoother propensity model "
        "would let them count."
    ),
    "effective_size": "Effective labeled rows: {sizes:,.0f}.",
    "small_sample": (
        "The effective sample size is small ({sizes:,.0f}), so intervals may be too short. Label more rows."
    ),
    "few_clusters": (
        "Only {clusters} clusters have labeled rows, so the intervals, which use t quantiles, may still be "
        "too short. Label rows in at least {wanted}."
    ),
    "few_events": (
        "The outcome hardly varies{arm:in arm}: all but {others} labeled rows have {value:g}, so intervals "
        "may be far too short. Label more rows."
    ),
    "few_events_allowed_for": (
        "Events are few{arm:in arm}: all but {others} labeled rows have {value:g}. Intervals allow for that."
    ),
    "dominant_event": (
        "One unexpected outcome carries {share:.0%} of the labeled rows' variance. Intervals allow for that."
    ),
    "dominant_row": (
        "One row dominates: data row {row:,} carries {share:.0%} of the labeled rows' variance of the means. "
        "Check its values. With heavy tails, a quantile or a transformed outcome is more reliable than a "
        "mean."
    ),
    # ---- Solving an estimating equation ----
    "jump_at_point_mass": (
        "psi jumps on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. The "
        "equation has no derivative there and the interval is not valid. Use Quantile or QTE, which handle "
        "ties, or CDF."
    ),
    "jump_in_tail": (
        "psi jumps too far in the tail: only a few labeled rows lie beyond the jump, so the interval is "
        "unreliable. Move it inward or label more rows."
    ),
    "several_roots": (
        "psi has several roots: the estimate starts from theta = ({used}), and ({other}) solves the equation "
        "too. The interval ignores that choice, and the arms may have chosen differently. Use a psi with one "
        "root, such as Huber's, or widen the scale of a redescending one."
    ),
    # ---- Intervals ----
    "paper_variance": "Variance: the paper's, which ignores the sampling error of the unlabeled rows.",
    "null_value": "The p-values test against the value under no effect: {values}.",
    "t_intervals": (
        "Intervals use t quantiles, with degrees of freedom down to {freedom:.1f}, and a leverage correction "
        "of up to {inflation:.2f} times the standard error."
    ),
    "skewed_intervals": "Lengthened on one side for a skewed error: {names}.",
    "few_errors": (
        "Few labeled rows had a label that the model did not expect, so these intervals allow for errors that "
        "were not seen, and are asymmetric: {names}. Report the interval and not the standard error."
    ),
    "few_effective_clusters": (
        "Few clusters carry {names}: effectively {clusters:.1f}, in the weakest arm. The interval allows for "
        "that only if the clusters' effects are near normal. Label rows in more clusters of that arm or "
        "group, or cap the rows taken from the largest."
    ),
    "too_skewed": (
        "The error of {names} is very skewed: a few {unit} with extreme outcomes or weights carry it. The "
        "interval was lengthened, but may still be too short. Label more rows, or ask for a quantile."
    ),
    "dominant_influence": (
        "One row dominates {name}: data row {row:,} carries {share:.0%} of its variance, so the estimate and its "
        "interval may be far off. Check that row's values. If they are right, rows like it are too rare among the "
        "labels: label more of them, or for a censored time ask about an earlier time."
    ),
    "risk_outside": (
        "The estimate of {names} lies outside [0, 1], as a doubly robust estimate can when events are few. Its "
        "interval reaches just far enough to contain it. Report the part of the interval that lies in [0, 1]."
    ),
    "instrument": (
        "{name}: the instrument changes uptake by {moved:.3g}, with a first-stage F of {strength:,.1f}."
    ),
    "ratio_intervals": "From Anderson and Rubin's test, which holds with a weak instrument: {names}.",
    "weak_instrument": (
        "Weak instrument for {name}: it changes uptake by {moved:.2g}, with a first-stage F of "
        "{strength:.1f}. The estimate and its standard error are unreliable. Report the interval, which "
        "stays valid and may be unbounded, or the effect of the instrument itself (ATE)."
    ),
    "plan_index_differs": (
        "Both tables are indexed from 0, so the plan numbers its rows through both, and assigning its columns to "
        "the unlabeled table would match the wrong rows. That table's part is "
        "plan.iloc[len(data):].set_axis(unlabeled.index). To have them align, and end this warning, run "
        "unlabeled.index += len(data) before the fit."
    ),
    "names_unused": "The display names of {columns} were not used, since the fit reads no such columns.",
    # ---- Predicting for new rows ----
    "effects_are_noise": (
        "The differences between rows in {columns} are probably noise: they have a standard deviation of "
        "{spread:.2g}, but the outcome model predicts no better than a constant (out-of-fold R² "
        "{r_squared:.3f}). Do not choose whom to treat by them unless EffectGroups shows that the effect "
        "varies. Report the ATE, or fit again with more labels or a penalized outcome_model."
    ),
    "predictions_are_noise": (
        "The differences between rows' predicted outcomes are probably noise: they have a standard deviation "
        "of {spread:.2g}, but the outcome model predicts no better than a constant (out-of-fold R² "
        "{r_squared:.3f}). Report the mean, or fit again with more labels or a penalized outcome_model."
    ),
    "new_level": (
        "In {rows:,} of {total:,} new rows, {column!r} has a level unseen in the fit: {levels}. Their "
        "predictions are averaged over the fit's levels, by their shares. If it is a misspelling, correct "
        "it."
    ),
    "new_blank_level": (
        "In {rows:,} of {total:,} new rows, {column!r} is missing, as it never was in the fit. Their "
        "predictions are averaged over the fit's levels, by their shares. Fill it in for better ones."
    ),
    "new_blank_number": (
        "In {rows:,} of {total:,} new rows, {column!r} is missing, as it never was in the fit. The median of "
        "the fitted rows takes its place. Fill it in for better predictions."
    ),
    "new_level_unlabeled": (
        "In {rows:,} of {total:,} new rows, {column!r} has a level, or a blank, that the fit met only in "
        "unlabeled rows. The outcome models know nothing of it, so label some such rows before relying on "
        "them."
    ),
    "new_out_of_range": (
        "In {rows:,} of {total:,} new rows, {column!r} is far outside the fitted range, {low} to {high}, so "
        "their predictions are extrapolations. Check its unit, and look for codes for a missing value."
    ),
    "new_propensity_unknown": (
        "The fit's known propensity {column!r} is not given for {rows:,} of {total:,} new rows, so theirs is "
        "NaN. Outcomes and effects do not need it. Add the column to get it."
    ),
    "new_rows_skipped": (
        "{rows:,} blank or footer rows of {table} were skipped, and have no prediction. Match the "
        "predictions to the table by a key (--key)."
    ),
}


class _Withheld:
    """Stands for a value in a report without row-level data, under any format or conversion."""

    def __repr__(self) -> str:
        return "(withheld)"


WITHHELD = _Withheld()
_DEFAULTS = {
    "label": "outcome",
    "shared": "treatment",
}  # the expensive column, and the one that all rows have
_TERMS = {"covariate": "{!r}", "square": "the square of {!r}", "prediction": "the predicted outcome"}


def sentence(finding: Finding) -> str:
    """A finding in words. The string keeps the finding's code."""
    template = finding.values.get("template") or TEMPLATES[finding.code]
    text = _Wording(finding).format(template, **(_DEFAULTS | finding.values))
    arm = finding.values.get("in_arm")
    if arm is not None:
        text = f"Arm {arm!r}: {text}"
    return _message(text, finding.code)


def warning_sentences(findings: Iterable[Finding]) -> tuple[Message, ...]:
    """The warnings among these findings, each said once however often it was met."""
    return tuple(map(_merged, group_repeats(finding for finding in findings if finding.warns)))


def note_sentences(findings: Iterable[Finding]) -> tuple[Message, ...]:
    """The notes among these findings, each said once."""
    return tuple(map(_merged, group_repeats(finding for finding in findings if not finding.warns)))


def _merged(repeats: Sequence[Finding]) -> Message:
    """The first finding in words, and where it was repeated."""
    text = sentence(repeats[0])
    places = extent(repeats)
    if places:
        text = f"{text} In all, this concerns {places}."
    elif len(set(map(sentence, repeats))) > 1:
        text = f"{text} The same was found again, with other figures."
    return _message(text, repeats[0].code)


def _message(text: str, code: str) -> Message:
    message = Message(text)
    message.code = code
    return message


class _Wording(Formatter):
    """Formats a finding's values.

    A list is joined by commas, or by "or" with `{names:or}`. A mapping from arms to numbers is listed arm by arm.
    `{arm:in arm}` and `{weights:weighted}` are phrases that vanish for None. `{term:term}` names a term of the
    balance check.
    """

    def __init__(self, finding: Finding) -> None:
        self.finding = finding

    def format_field(self, value: Any, format_spec: str) -> str:
        if value is WITHHELD:
            return repr(value)
        if format_spec == "in arm":
            return "" if value is None else f" in arm {value!r}"
        if format_spec == "or":
            return " or ".join(value)
        if format_spec == "weighted":
            return "" if value is None else f", weighted by {value}"
        if isinstance(value, list) and not format_spec:
            return ", ".join(map(str, value))
        if format_spec == "term":
            return _TERMS[value].format(self.finding.values["column"])
        if isinstance(value, dict):
            return ", ".join(_in_arm(level, number, format_spec) for level, number in value.items())
        return format(value, format_spec)


def _in_arm(level: Hashable, number: float, format_spec: str) -> str:
    text = "undefined" if np.isnan(number) else format(number, format_spec)
    return text if level is None else f"{text} in arm {level}"
