"""Fitting by scoring and by NUTS. It knows of a model only what `protocol` says."""
