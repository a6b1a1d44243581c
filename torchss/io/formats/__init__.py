"""File formats: each reader here opens one kind of source as a table."""
