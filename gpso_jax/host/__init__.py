"""Host functions: their calls, the workers that make them, and the table of trials."""
