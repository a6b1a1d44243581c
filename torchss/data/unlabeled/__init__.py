"""Unlabeled rows: the checking pass, the reservoir sample and the shards that are streamed."""
