"""Inference: the score, the one-step estimator and its variance, for any estimand and any learner."""
