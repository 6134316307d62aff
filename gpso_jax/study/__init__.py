"""Sweeps over problems, algorithms and runs, and their results."""
