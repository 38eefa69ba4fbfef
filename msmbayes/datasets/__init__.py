"""Example data, all of them simulated."""

from msmbayes.datasets.elsa import elsa_like

__all__ = ["elsa_like"]
