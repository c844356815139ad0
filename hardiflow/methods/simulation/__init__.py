"""Simulated signal, noise and phantoms."""
