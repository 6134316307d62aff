"""Pareto fronts, against pymoo."""
