"""Drills: a sizing or a failure, rehearsed against a local fleet."""
