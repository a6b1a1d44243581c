"""Saved fits: working objects ↔ records (layouts) ↔ a JSON tree with tensors ↔ one file (archive)."""
