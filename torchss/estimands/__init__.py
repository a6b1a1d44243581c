"""Estimands: each is a ψ with a starting value, and its own description.

An estimand is one class in one file, exported by one line of `torchss/__init__.py`. `base` says what the engine
asks of it, and `description` what the command and the report ask. `untreated` is the shortest example.

The command reads these files to make its flags, and must answer `--help` at once. So they import torch, SciPy and
`columns` only for type checking, or inside the functions that need them.
"""
