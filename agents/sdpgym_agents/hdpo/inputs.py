"""What the network of `hdpo` sees."""

import numpy as np

from sdpgym.model.columns import Array, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Variable
from sdpgym_agents.neural.network import InputCode


class StateInputs(InputCode):
    """The variables of a state, then the period if there is a last one, then any one-hot codes.

    It goes by the state and not by `observe`, whose float32 array could carry no gradient.

    Args:
        problem: Whose states they are.
    """

    def __init__(self, problem: DynamicProgram) -> None:
        horizon = problem.horizon
        self._clock = [Variable("period", 0, horizon, categorical=True)] if horizon else []
        # Amounts get no log odds, whatever their range.
        amounts = (v if v.categorical else Variable(v.name, 0, 2) for v in problem.variables)
        super().__init__([*amounts, *self._clock])

    def of(self, period: int, state: Columns) -> Array:
        """The inputs for a batch of states, in double precision."""
        clock = [np.full(len(state[0]), period)] * len(self._clock)
        return self(np.column_stack([*state, *clock]), float)
