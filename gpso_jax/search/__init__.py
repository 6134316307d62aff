"""The searchers, which choose the points to evaluate, and their combinators."""
