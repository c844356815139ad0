"""Streamline tracking and tract analysis."""
