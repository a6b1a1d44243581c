"""Ingestion: from the user's tables to a checked study."""
