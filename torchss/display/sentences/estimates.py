"""Sentences about estimates and their intervals."""

TEMPLATES = {
    "everyone": "Population: that of all {rows:,} rows, labeled or not{weights:weighted}.",
    "among_treated": "Population: those who received the treated arm of {treatment}, labeled or not{weights:weighted}.",
    "overlap_population": "Population: those who could have received either arm of {treatment}. Each of the {rows:,} "
    "rows counts by how open its arm was, π (1 − π) with two arms{weights:weighted}.",
    "trimmed_population": "Population: those whose chance of every arm of {treatment} is above {threshold:g}"
    "{weights:weighted}. The edge is smooth: a row counts 5% at {low:.2g}, half at {threshold:g} and 95% at "
    "{high:.2g}.",
    "compliers": "Population: those whose {uptake} is changed by {treatment}{weights:weighted}. The effect is that of "
    "{uptake} = {taken} rather than {untaken}.",
    "instrument": "{name}: the instrument changes uptake by {moved:.3g}, with a first-stage F of {strength:,.1f}.",
    "ratio_intervals": "From Anderson and Rubin's test, which holds with a weak instrument: {names}.",
    "weak_instrument": "Weak instrument for {name}: it changes uptake by {moved:.2g}, with a first-stage F of "
    "{strength:.1f}. The estimate and its standard error are unreliable. Report the interval, which stays valid and "
    "may be unbounded, or the effect of the instrument itself (ATE).",
    "lost_learner": "This saved fit does not hold its propensity learner, so {column!r} was modelled by logistic "
    "regression. The result differs a little from the original's. Fit again to use that learner.",
    "null_value": "The p-values test against the value under no effect: {values}.",
    "t_intervals": "Intervals use t quantiles, with degrees of freedom down to {freedom:.1f}, and a leverage "
    "correction of up to {inflation:.2f} times the standard error.",
    "skewed_intervals": "Lengthened on one side for a skewed error: {names}.",
    "wilson_intervals": "From Wilson's interval for each risk, since events are few: {names}.",
    "few_effective_clusters": "Few clusters carry {names}: effectively {clusters:.1f}, in the weakest arm. The "
    "interval allows for that only if the clusters' effects are near normal. Label rows in more clusters of that "
    "arm or group, or cap the rows taken from the largest.",
    "too_skewed": "The error of {names} is very skewed: a few {unit} with extreme outcomes or weights carry it. The "
    "interval was lengthened, but may still be too short. Label more rows, or ask for a quantile.",
    "risk_outside": "The estimate of {names} lies outside [0, 1], where its interval stays. Events are too few for "
    "this outcome model: label more rows, or report the interval alone.",
    "few_events_in_group": "The outcome hardly varies in the group {at!r}: all but {others} of its labeled rows have "
    "one value, so its interval is rough. Merge it with another group, or label more of its rows.",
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
}
