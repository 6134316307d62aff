"""Constraint repair and local polish."""
