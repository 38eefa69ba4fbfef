"""A model whose rates and ratios come from the literature, and not from data."""
