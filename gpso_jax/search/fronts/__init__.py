"""Several objectives: the search for a Pareto front, and its result."""
