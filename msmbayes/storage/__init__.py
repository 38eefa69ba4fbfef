"""Saving and loading fits. docs/saving.md describes the format."""
