"""Other libraries, as solvers of the sets. Each is imported only when it runs."""
