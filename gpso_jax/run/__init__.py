"""Runs: their plan, the loops around the step, the entry points and their results."""
