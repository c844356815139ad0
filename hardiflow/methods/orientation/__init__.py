"""Orientation distributions and their peaks."""
