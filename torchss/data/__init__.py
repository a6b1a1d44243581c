"""Roles, the schema, rows and shards."""
