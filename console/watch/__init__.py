"""Polling, the immutable fleet state, findings, history and recordings."""
