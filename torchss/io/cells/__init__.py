"""Cells: what kind of value a column holds, and how its text is read."""
