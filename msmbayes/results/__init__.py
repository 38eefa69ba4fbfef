"""Fits, and what they can be asked."""
