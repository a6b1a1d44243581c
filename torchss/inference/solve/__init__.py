"""Solving: the initial estimate and the one-step update."""
