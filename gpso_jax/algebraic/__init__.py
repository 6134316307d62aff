"""Algebraic models: the reader of `.nl` files, and the search by their structure."""
