"""Reshaping other layouts into a row for each observation."""
