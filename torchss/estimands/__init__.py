"""Estimands: a ψ, a starting value and optionally H."""
