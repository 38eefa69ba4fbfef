"""Panels: reading, checking and describing the data."""
