"""The user's own network on the tabular covariates."""
