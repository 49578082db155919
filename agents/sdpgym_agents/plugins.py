"""The plug-ins of SDDP, for the options of the same names. The manual has an example of each."""

from sdpgym_agents.sddp.algorithm import forward_pass
from sdpgym_agents.sddp.plugins.protocols import (
    CutSelection,
    DualityHandler,
    ForwardPass,
    RiskMeasure,
    SamplingScheme,
    StoppingRule,
    TrainingState,
    TrialPoints,
)
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch

__all__ = [
    "CutSelection",
    "DualityHandler",
    "Duals",
    "ForwardPass",
    "RiskMeasure",
    "SamplingScheme",
    "StoppingRule",
    "SubproblemBatch",
    "TrainingState",
    "TrialPoints",
    "forward_pass",
]
