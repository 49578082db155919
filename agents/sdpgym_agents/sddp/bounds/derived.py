"""A lower bound on each cost-to-go, derived from the model.

No stage can cost less than it would if it could choose its own incoming state. The expected sum
of those least costs along the graph is the bound. It may choose its objective states too, within
their range. Its cost is concave in those, so the least is at a corner.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Cases, Program, Status
from sdpgym.lp.solver import Backend, Solver
from sdpgym.lp.terms import Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import children_first
from sdpgym.model.graph.nodes import Node
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.solving import solve_stage

_MARGIN = 1e-7  # for the rounding in a state's derived range
_MOST_UPDATES = 5000  # of value iteration, which is slow at a discount near 1


def incoming_bounds(graph: PolicyGraph, parents: Sequence[Node]) -> Array:
    """Shape (nodes, 2, states): a box around the states that the root and `parents` can hand on."""
    boxes = np.tile(np.array([np.inf, -np.inf])[:, None], (len(graph.nodes), 1, len(graph.initial)))
    _widen(boxes, graph.root.children, np.array([graph.initial] * 2))
    for node in parents:
        _widen(boxes, node.transitions.children, node.state_bounds)
    return boxes


def _widen(boxes: Array, children: Array, box: Array) -> None:
    boxes[children, 0] = np.minimum(boxes[children, 0], box[0])
    boxes[children, 1] = np.maximum(boxes[children, 1], box[1])


def reachable_bounds(graph: PolicyGraph, backend: Backend) -> Array:
    """`incoming_bounds`, with open ranges closed by solving for each state's extremes in turn.

    That needs a first node to start from, so a cyclic graph keeps its declared bounds.
    """
    order = children_first(graph.nodes)
    boxes = incoming_bounds(graph, () if order else graph.nodes)
    for number in reversed(order or ()):
        node, box = graph.nodes[number], graph.nodes[number].state_bounds.copy()
        for side, state in np.argwhere(np.isinf(box)) if len(node.transitions.children) else ():
            sign = 1.0 - 2 * side
            objective = Terms.diagonal(node.template.outgoing[state], coefficients=sign)
            program = replace(node.template.program, objective=objective)
            solver = _with_free_state(program, boxes[number], backend)
            least = _least(graph, number, solver, boxes[number]).min()
            box[side, state] = sign * (least - _MARGIN * (1 + abs(least)))
        _widen(boxes, node.transitions.children, box)
    return boxes


def derive_bounds(
    graph: PolicyGraph, backend: Backend, check_time: Callable[[], None]
) -> list[Array]:
    """For each node, a lower bound on the cost-to-go of each option, whichever model is true."""
    least = _least_costs(graph, incoming_bounds(graph, graph.nodes), backend, check_time)
    if np.isinf(least).any():
        boxes = reachable_bounds(graph, backend)
        least = _least_costs(graph, boxes, backend, check_time)
        for number in np.flatnonzero(np.isinf(least).any(axis=1)).tolist():
            node, program = graph.nodes[number], graph.nodes[number].template.program.relaxed()
            state = graph.initial.clip(*boxes[number])
            solve_stage(graph, node, Solver(program, backend), _every_case(graph, number, state))
            raise SdpgymError(
                f"No bound on the cost-to-go can be derived, because the cost at node "
                f"{node.label!r} falls without limit as its incoming state grows. Give the states "
                "bounds, or set the option bound."
            )
    values = _least_totals(graph, least)
    return [_later(node, values).min(axis=1) for node in graph.nodes]


def _later(node: Node, values: Array) -> Array:
    """Shape (options, models): the expected value of the children."""
    edges, children = node.transitions.probabilities, node.transitions.children
    return np.asarray((edges * values[children].T).sum(axis=2))


def _least_totals(graph: PolicyGraph, least: Array) -> Array:
    """The least expected total from each node on, by value iteration that stays below it."""
    order = children_first(graph.nodes)
    values = np.zeros_like(least)
    if order is None:  # twice the cut-off is more than the expected length of an episode
        values += 2 * graph.criterion.length * min(least.min(), 0)
    for _ in range(1 if order else max(_MOST_UPDATES // len(values), 2)):
        before = values.copy()
        for number in order or reversed(range(len(values))):
            values[number] = least[number] + _later(graph.nodes[number], values).min(axis=0)
        if order or np.allclose(values, before, rtol=1e-6, atol=0):
            return values
    return values if graph.option_names else _discounted_totals(graph, least)


def _discounted_totals(graph: PolicyGraph, least: Array) -> Array:
    """The limit of that iteration where there is no choice, which is one linear system a model."""
    from scipy.sparse import csc_array, eye_array, linalg

    every, size = [node.transitions for node in graph.nodes], (len(least), len(least))
    parents = np.repeat(np.arange(len(least)), [len(t.children) for t in every])
    places = parents, np.concatenate([t.children for t in every])
    edges = np.hstack([t.probabilities[0] for t in every])
    systems = (eye_array(len(least), format="csc") - csc_array((e, places), size) for e in edges)
    return np.transpose([*map(linalg.spsolve, systems, least.T)])


def _least_costs(
    graph: PolicyGraph, boxes: Array, backend: Backend, check_time: Callable[[], None]
) -> Array:
    """Shape (nodes, models): the least expected cost of each stage."""
    known: dict[object, Array] = {}
    solvers: dict[object, Solver] = {}
    costs = []
    for number, (node, box) in enumerate(zip(graph.nodes, boxes, strict=True)):
        key = node.template, _randoms(graph, number).tobytes(), box.tobytes()
        if key not in known:
            check_time()
            if key[::2] not in solvers:
                solvers[key[::2]] = _with_free_state(node.template.program, box, backend)
            known[key] = _least(graph, number, solvers[key[::2]], box)
        finite = np.isfinite(known[key]).all()
        costs.append(node.probabilities @ known[key] if finite else graph.prior - np.inf)
    return np.array(costs)


def _with_free_state(program: Program, box: Array, backend: Backend) -> Solver:
    return Solver(program.relaxed().with_free_state(*box)[0], backend)


def _least(graph: PolicyGraph, number: int, solver: Solver, box: Array) -> Array:
    """For each outcome, the least objective over options and incoming states, without integers."""
    node = graph.nodes[number]
    found = solver.solve(_every_case(graph, number, graph.initial), outputs=False)
    values = np.where(found.status == Status.SOLVED, found.values, -np.inf)
    values[found.status == Status.INFEASIBLE] = np.inf
    values = values.reshape(-1, len(node.outcomes)).min(axis=0)
    if (values == np.inf).any():  # infeasible for every state, so this raises with one of them
        cases = _every_case(graph, number, graph.initial.clip(*box))
        cases = cases.some(values.argmax(keepdims=True))
        solve_stage(graph, node, Solver(node.template.program.relaxed()), cases)
    return np.where(values == np.inf, -np.inf, values)


def _randoms(graph: PolicyGraph, number: int) -> Array:
    """A node's outcomes, repeated for each corner of the objective states' range."""
    outcomes, ranges = graph.nodes[number].outcomes, graph.objective_ranges
    if not ranges:
        return outcomes
    corners = ranges.corners(number)
    randoms = np.tile(outcomes, (len(corners), 1))
    randoms[:, graph.objective_states.slots] = corners.repeat(len(outcomes), axis=0)
    return randoms


def _every_case(graph: PolicyGraph, number: int, state: Array) -> Cases:
    node, randoms = graph.nodes[number], _randoms(graph, number)
    options = range(len(node.transitions.probabilities))
    parameters = np.vstack([node.parameters(randoms, option) for option in options])
    return Cases.zipped(np.tile(state, (len(parameters), 1)), parameters)
