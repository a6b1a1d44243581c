"""Intervals, contrasts, tables and plots."""
