"""Capacity models and their answers. Pure."""
