"""Example data, all of them simulated."""

from msmbayes.datasets.elsa import elsa_like
from msmbayes.datasets.stroke import stroke_like

__all__ = ["elsa_like", "stroke_like"]
