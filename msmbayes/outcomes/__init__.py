"""Measurements from which the true state is inferred."""
