"""Figures, HTML and methods text. Private."""
