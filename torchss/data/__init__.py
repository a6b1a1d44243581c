"""The data of a study: its roles, schema and encoded rows.

`ingest` makes a `Study` from the user's tables, and `unlabeled` holds the rows that may be too many for memory.
"""
