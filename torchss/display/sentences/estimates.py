"""Sentences about estimates and their intervals."""

TEMPLATES = {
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
