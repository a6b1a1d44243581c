"""Variance: the sandwich estimator, influence values and the scale of confounding bias."""
