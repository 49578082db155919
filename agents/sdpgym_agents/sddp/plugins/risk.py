"""A nested risk measure: which measure each step has, and the weights that it gives."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.risk import Mean, Measure, Wasserstein, measure_of


def stage_measures(graph: PolicyGraph, risk: Any) -> list[Measure]:
    """The measures that the option `risk` stands for: one for all stages, or one for each."""
    stages = int(first_steps(graph.nodes, graph.root).max()) + 1
    if isinstance(risk, list) and len(risk) != stages:
        raise SdpgymError(f"risk lists {len(risk)} measures, but the graph has {stages} stages.")
    return [*map(measure_of, risk if isinstance(risk, list) else [risk])]


class NestedRisk:
    """Entry t of `measures` weighs the outcomes of stage t, and the last those of any later one."""

    def __init__(self, graph: PolicyGraph, measures: Sequence[Measure]) -> None:
        self.measures = measures
        self.neutral = all(isinstance(measure, Mean) for measure in measures)
        self._nodes, self._stages = graph.nodes, first_steps(graph.nodes, graph.root)
        if not self.neutral and len(graph.models) > 1:
            raise SdpgymError("A risk measure cannot be combined with candidate models.")

    def check_neutral(self) -> None:
        """Refuse to compare a risk-adjusted bound with a mean."""
        if not self.neutral:
            raise SdpgymError(
                "A risk-adjusted bound cannot be compared with a mean, so there is no gap or "
                "estimate. Use bracket for a gap, and sdpgym.evaluate for the mean."
            )

    def weights(self, children: Array, probabilities: Array, values: Array) -> tuple[Array, Array]:
        """The weights of each row of values, and the penalty to take off their weighted sum.

        Args:
            children: The nodes whose outcomes these are, in their order.
            probabilities: Of each outcome, jointly with its child. What they lack from 1 is a
                discount, which scales the measure and is not an outcome.
            values: Shape (points, outcomes).
        """
        measure = self.measures[min(int(self._stages[children].max()), len(self.measures) - 1)]
        if isinstance(measure, Wasserstein):
            outcomes = np.concatenate([self._nodes[child].outcomes for child in children])
            measure = partial(measure, outcomes=outcomes)
        mass = probabilities.sum()
        nominal = np.broadcast_to(probabilities / mass, values.shape)
        weights = np.asarray(measure(nominal, values), float)
        if weights.shape != values.shape or not (
            (weights >= -1e-12).all() and (abs(weights.sum(axis=1) - 1) <= 1e-9).all()
        ):
            raise SdpgymError("A risk measure must give each row weights that are probabilities.")
        penalties = getattr(measure, "penalty", lambda *_: 0 * values[:, 0])(nominal, weights)
        premium = np.vecdot(weights - nominal, values) - penalties
        # The derived bound on the cost-to-go is one on the mean, so a measure may not fall below.
        if (premium < -1e-7 * (1 + abs(values).max(axis=1))).any():
            raise SdpgymError("The risk measure gave less than the mean. Weigh high costs more.")
        return mass * weights, mass * penalties
