"""Sentences about how much the labeled rows can tell of a population."""

TEMPLATES = {
    "overlap": "Overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}.",
    "poor_overlap": "Poor overlap: {clipped:,} of {rows:,} labeled rows have a propensity clipped at {floor:.2g}. The "
    "effective sample size is {sizes:,.0f}. The estimate leans on the outcome model for such rows and may be "
    "biased; past {share:.0%} of rows, intervals are widened by a rough allowance for that. Restrict the study to "
    "rows that could receive either arm, or estimate the {ways_out:or}.",
    "unlabeled_rows_unused": "This estimate uses the labeled rows alone. Its population is defined by the propensity, "
    "and this model remembers the treatments of the unlabeled rows that trained it. A smoother propensity model would "
    "let them count.",
    "effective_size": "Effective labeled rows: {sizes:,.0f}.",
    "small_sample": "The effective sample size is small ({sizes:,.0f}), so intervals may be too short. "
    "Label more rows.",
    "few_clusters": "Only {clusters} clusters have labeled rows, so the intervals, which use t quantiles, "
    "may still be too short. Label rows in at least {wanted}.",
    "few_events": "The outcome hardly varies{arm:in arm}: all but {others} labeled rows have {value:g}, so intervals "
    "may be far too short. Label more rows.",
    "dominant_row": "One row dominates: data row {row:,} carries {share:.0%} of the labeled rows' variance of the "
    "means. Check its values. With heavy tails, a quantile or a transformed outcome is more reliable than a mean.",
}
