"""Folds, and which rows train the propensity, labeling and outcome models."""
