"""Capacity models, calibration and drills."""
