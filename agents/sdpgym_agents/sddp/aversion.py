"""Nested risk: which measure each step has, and what it does to a cut."""

import copy
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.process import PolicyGraph
from sdpgym_agents.risk import Mean, Measure, describe, measure_of


class Aversion:
    """One measure for every step, or a list whose entry t weighs the outcomes of stage t."""

    def __init__(self, graph: PolicyGraph, risk: Any) -> None:
        stages = first_steps(graph.nodes, graph.root)
        count = int(stages.max()) + 1
        if not isinstance(risk, list):
            self._measures = [measure_of(risk)] * count
            self.description: Any = describe(self._measures[0])
        elif len(risk) == count:
            self._measures = [*map(measure_of, risk)]
            self.description = [*map(describe, self._measures)]
        else:
            raise SdpgymError(f"risk lists {len(risk)} measures, but the graph has {count} stages.")
        self._stages = stages
        self.neutral = all(isinstance(measure, Mean) for measure in self._measures)
        if not self.neutral and len(graph.models) > 1:
            raise SdpgymError("A risk measure cannot be combined with candidate models.")

    def on(self, graph: PolicyGraph) -> "Aversion":
        """The same measures, on another form of the graph."""
        other = copy.copy(self)
        other._stages = first_steps(graph.nodes, graph.root)
        return other

    def before(self, children: Array) -> Measure:
        """The measure over the outcomes of some children."""
        return self._measures[min(int(self._stages[children].max()), len(self._measures) - 1)]


def adjusted(measure: Measure, probabilities: Array, values: Array) -> tuple[Array, Array]:
    """The weights of each row of values, and the amount to take off their weighted sum.

    What the odds lack from 1 is a discount, so it scales the measure and is not an outcome.
    """
    mass = probabilities.sum()
    chances = np.broadcast_to(probabilities / mass, values.shape)
    weights = np.asarray(measure(chances, values), float)
    if weights.shape != values.shape or not (
        (weights >= -1e-12).all() and (abs(weights.sum(axis=1) - 1) <= 1e-9).all()
    ):
        raise SdpgymError("A risk measure must give each row weights that are probabilities.")
    penalties = np.zeros(len(values))
    if hasattr(measure, "penalty"):
        penalties = measure.penalty(chances, weights)
    premium = np.vecdot(weights - chances, values) - penalties
    if (premium < -1e-7 * (1 + abs(values).max(axis=1))).any():  # floors rest on the mean
        raise SdpgymError(
            "The risk measure gave less than the mean. It must weigh high costs more."
        )
    return mass * weights, mass * penalties
