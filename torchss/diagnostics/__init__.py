"""Checks on the validity of a fit."""
