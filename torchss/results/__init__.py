"""Intervals, contrasts and planning."""
