"""The search for the best mean of functions whose calls differ at one point."""
