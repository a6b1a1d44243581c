"""Read, check and encode tables, and hand out unlabeled rows in chunks."""
