"""The default learner: a portfolio of small networks."""
