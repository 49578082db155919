"""Compiling ahead of training, so that a limit in seconds is spent on training alone."""

import functools

import numpy as np

from sdpgym.lp.solver import Backend, Solver
from sdpgym.model.graph.process import PolicyGraph
from sdpgym.model.graph.topology import Graph
from sdpgym_agents.sddp.pool import Pool


@functools.cache
def warm_up(backend: Backend) -> None:
    """Call each compiled routine once, which compiles it or loads it from the cache."""
    from sdpgym_agents.sddp.ordering import snake, tour
    from sdpgym_agents.sddp.spreading import spread

    graph = PolicyGraph(lambda stage, _: stage.variable("x"), Graph.linear(1))
    Solver(graph.templates[0].program, backend)
    points, pool = np.zeros((2, 2)), Pool(2, 2, 1, True, 2)
    pool.add(points, np.ones((2, 1, 3)), 0.0)
    spread(points, points, 2, *pool.cuts()[:2], np.zeros(1))
    snake(tour(points), tour(points))
