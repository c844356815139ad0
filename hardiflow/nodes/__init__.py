"""Cached, restartable nodes, and running a graph of them. Private."""
