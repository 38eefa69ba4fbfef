"""Plots in matplotlib. Nothing imports this until a plot is asked for."""
