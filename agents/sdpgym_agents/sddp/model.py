"""Setting an agent's model up: the forms of its graph, their cuts, and the bound under those."""

import functools
import itertools
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.solver import Backend, Solver
from sdpgym.lp.workers import Workers
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.topology import Graph
from sdpgym_agents.sddp.bounds.derived import derive_bounds
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.plugins.corners import with_corner_cuts
from sdpgym_agents.sddp.plugins.forward import is_linear_chain
from sdpgym_agents.sddp.plugins.multiple import with_outcome_cuts
from sdpgym_agents.sddp.plugins.protocols import Plugins
from sdpgym_agents.sddp.transforms.graphs import with_common_children

_ROUNDING = 1e-9
_MOST_TO_INTERPRET = 1_000  # columns and rows, over all nodes and outcomes


class Model:
    """One set of cuts, as the value function that is trained and as the one that is played.

    Args:
        plugins: The agent's preset, which holds the forms of the graph.
        bound: The user's bound on every cost-to-go, in the problem's sense, or None to derive one.
        discretised: Whether the graph stands for a true one with continuous noise.
        **how: The options of `ValueFunction`.
    """

    def __init__(
        self, plugins: Plugins, bound: float | None, discretised: bool, **how: Any
    ) -> None:
        self.plugins, self._bound, self.discretised = plugins, bound, discretised
        self.unfilled = ValueFunction(plugins.forms.training, **how)
        """The value function on the training graph as it is, with no edges of probability 0."""
        if self.unfilled.outcome_pools:
            self.plugins = with_outcome_cuts(plugins)
        if plugins.forms.training.has_objective_states:
            self.plugins = with_corner_cuts(plugins)
        filled = None if self.unfilled.multiple else with_common_children(self.unfilled.graph)
        self.training = self.unfilled.on(filled) if filled else self.unfilled
        self.policy = self.unfilled.on(plugins.forms.acting)
        self.bound_is_proven = bound is None

    def bound_cost_to_go(self, workers: Workers, fresh: bool) -> None:
        """Derive the lower bound on each cost-to-go, or check the user's against that.

        Args:
            workers: The deadline.
            fresh: Whether the pools still lack their lower bounds, which are then set.
        """
        if self.bound_is_proven and not fresh:
            return
        graph = self.policy.graph
        derive = functools.partial(derive_bounds, graph, self.policy.backend, workers.check_time)
        if self._bound is None:
            bounds = derive()
        else:
            goes_on = (node.transitions.probabilities.any(axis=(1, 2)) for node in graph.nodes)
            bounds = [np.where(options, graph.sign * self._bound, 0.0) for options in goes_on]
            try:
                excess = np.concatenate(bounds) - np.concatenate(derive())
                self.bound_is_proven = excess.max() <= _ROUNDING * graph.cost_unit
            except SdpgymError:  # none can be derived, which is what the option is for
                self.bound_is_proven = False
        # An unrolled graph has more nodes than the stationary one, whose bounds are all the same.
        for pools, own in zip(self.training.pools, itertools.cycle(bounds)) if fresh else ():
            for pool, value in zip(pools, own, strict=True):
                pool.lower_bound = float(value)

    def doubts(self) -> list[str]:
        """The reasons for which the cuts may not lie below the finite model's cost-to-go."""
        doubts = [] if self.bound_is_proven else [f"bound={self._bound} is not proven to hold."]
        if any(pools[0].adopted for pools in self.training.pools):
            doubts.append("The value is a bound only if the cuts that were read are valid.")
        if not self.plugins.valid_cuts:
            doubts.append("The cuts are inexact or not proven valid, so the value is no bound.")
        return doubts


def compile_routines(backend: Backend, graph: PolicyGraph) -> None:
    """Load or compile each routine ahead of training, unless the model is small.

    A small model's routines are interpreted if they are not cached. Should that take too long they
    are compiled after all, with the clock of the time limit stopped.
    """
    from sdpgym.lp.interpreting import set_budget

    programs = ((len(node.outcomes), node.template.program) for node in graph.nodes)
    size = sum(outcomes * (p.columns + p.constraints.size) for outcomes, p in programs)
    if size > _MOST_TO_INTERPRET:
        set_budget(0)
    _call_routines(backend, size > _MOST_TO_INTERPRET)
    if size > _MOST_TO_INTERPRET and backend != "highs" and is_linear_chain(graph):
        from sdpgym_agents.sddp.compiled.chain import compile_pass

        compile_pass()


@functools.cache
def _call_routines(backend: Backend, compiling: bool) -> None:
    """Call each routine once. `compiling` only keeps the two kinds of call apart in the cache."""
    from sdpgym.lp.ordering import snake, tour
    from sdpgym_agents.sddp.plugins.spreading import spread

    graph = PolicyGraph(lambda stage, _: stage.state("x", initial=[0, 0]), Graph.linear(1))
    Solver(graph.templates[0].program, backend)
    points, cuts = np.zeros((2, 2)), np.arange(1.0, 7).reshape(2, 1, 3)
    pool = ValueFunction(graph, selection=lambda *_: np.arange(2) > 0).pools[0][0]
    pool.add(points, points, cuts)
    spread(points, points, 2, *pool.cuts()[:2], np.zeros(1))
    snake(tour(points), tour(points))
