"""Which rows to label next, and with what probabilities."""
