"""The search of an algebraic model by its sparse linear structure, on the host."""
