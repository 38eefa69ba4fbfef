"""The version, which saved fits and workers are checked against."""

__version__ = "0.3.0"
