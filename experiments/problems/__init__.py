"""The functions that the sets optimize, and their judges."""
