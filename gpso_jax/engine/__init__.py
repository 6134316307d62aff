"""The searcher interface, its combinators, the step and the loop. All of it is pure."""
