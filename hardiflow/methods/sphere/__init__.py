"""Directions on the sphere and spherical harmonics."""
