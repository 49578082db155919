"""Making a true process finite: sample averages, the time-series form, and lattices."""

from sdpgym_agents.scenarios.discretisation import Discretisation
from sdpgym_agents.scenarios.lattice import Lattice

__all__ = ["Discretisation", "Lattice"]
