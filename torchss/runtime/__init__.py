"""Where a computation runs: devices, workers, progress and files. Nothing here knows any statistics."""
