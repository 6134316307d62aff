"""The step, and the drivers around it."""
