"""Illness–death without recovery, by one integral over onset: the published method."""
