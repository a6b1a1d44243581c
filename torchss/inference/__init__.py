"""The one-step Z-estimator, written once for every estimand and learner."""
