"""The score: the efficient influence function of one arm's estimating equation."""
