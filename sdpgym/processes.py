"""Continuous noise and Markov processes, for the random values of a policy graph."""

from sdpgym.model.processes import (
    AR,
    ARMA,
    ARGarch,
    GeometricBrownian,
    MarkovProcess,
    PeriodicVAR,
    Sampled,
)

__all__ = ["AR", "ARMA", "ARGarch", "GeometricBrownian", "MarkovProcess", "PeriodicVAR", "Sampled"]
