"""From draws of the parameters to estimates with intervals, the same for every method."""
