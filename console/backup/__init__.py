"""Saving, restoring, comparing and pruning snapshots."""
