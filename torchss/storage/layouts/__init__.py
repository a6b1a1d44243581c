"""How each working object is stored.

The kinds and the stored names here are the format. Classes and attributes are free to change, as long as their
layouts keep those. To change what is stored, add a step to `storage.migrations`.
"""
