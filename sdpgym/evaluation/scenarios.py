"""A user's own scenarios, such as recorded inflows, checked against the problem that plays them."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.graph.horizon import first_steps
from sdpgym.model.graph.nodes import END, Node
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node

_NODE, _MEMORY = "node", "_memory"


def by_name(scenarios: Any, only: str | None) -> dict[str, Any]:
    """Scenarios in any of the accepted forms, as the values of all of them under each name.

    Args:
        scenarios: A mapping from name to values, a list with such a mapping for each scenario, a
            data frame with a column for each name, or just the values.
        only: The name that bare values stand for, or None if a name is needed.
    """
    if isinstance(scenarios, Mapping):
        return dict(scenarios)
    columns = list(getattr(scenarios, "columns", ()))
    if columns and (only is None or only in columns):  # a data frame that holds one scenario
        return {name: scenarios[name] for name in columns}
    if isinstance(scenarios, Sequence) and scenarios and isinstance(scenarios[0], Mapping):
        if not all(isinstance(s, Mapping) and s.keys() == scenarios[0].keys() for s in scenarios):
            raise SdpgymError(f"Each scenario needs the first one's names, {list(scenarios[0])}.")
        return {name: [scenario[name] for scenario in scenarios] for name in scenarios[0]}
    if only is None:
        raise SdpgymError('Give the scenarios by name, as in scenarios={"inflow": values}.')
    return {only: scenarios}


def as_paths(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    """A user's values as floats of shape (scenarios, steps, *shape). NaN is left in."""
    wanted = f"({', '.join(['scenarios', 'steps', *map(str, shape)])})"
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise SdpgymError(
            f"The scenarios of {name} must be numbers in an array of shape {wanted}."
        ) from None
    found, leading = values.shape, values.ndim - len(shape)
    if shape == (1,) and (leading == 0 or found[-1:] != shape):  # a process of one entry
        values, leading = values[..., None], leading + 1
    if leading not in (1, 2) or values.shape[leading:] != shape or 0 in values.shape[:leading]:
        raise SdpgymError(
            f"The scenarios of {name} have shape {found}, but need {wanted}. A single one may lack "
            "the first axis."
        )
    return values if leading == 2 else values[None]


def check_length(steps: int, horizon: int | None) -> None:
    """Refuse scenarios that do not cover a finite horizon exactly."""
    if horizon and steps != horizon:
        raise SdpgymError(
            f"The scenarios have {steps} steps, but the problem has {horizon}. Give a row for each "
            "scenario, with a value for each step, the first included."
        )


def check_given(name: str, step: int, rows: Array, values: Array) -> None:
    """Refuse NaN and infinity among the values that some scenarios hold for a step."""
    missing = ~np.isfinite(values.reshape(len(rows), -1)).all(axis=1)
    if missing.any():
        raise SdpgymError(
            f"Scenario {rows[missing][0]} has NaN or infinity for {name} in step {step}. Fill the "
            "gap, or leave that scenario out."
        )


@contextmanager
def naming_the_step(step: int) -> Iterator[None]:
    """Add to an error that it arose in a user's scenarios, and in which step."""
    try:
        yield
    except SdpgymError as error:
        error.add_note(f"This was in step {step} of the scenarios that were given.")
        raise


def _only_moves(node: Node, slots: Array, given: Array) -> bool:
    """Whether some random values do nothing but move objective states, all of which are given."""
    moved, program = node.update.rows[np.isin(node.update.parameters, slots)], node.template.program
    every = program.outputs, program.constraints, program.low, program.high
    used = any(np.isin(terms.parameters, slots).any() for terms in every)
    return bool(len(moved) and given[moved].all() and not used)


class GraphScenarios:
    """The nodes and random values of a policy graph's episodes, as a user has given them.

    Args:
        graph: The model that plays them.
        scenarios: As `sdpgym.evaluate` takes them.
        steps: How many of their first steps to play. By default all.
    """

    def __init__(self, graph: PolicyGraph, scenarios: Any, steps: int | None = None) -> None:
        self.graph = graph
        blocks = {name: slots for name, slots in graph.randoms.blocks.items() if slots.size}
        needed = [
            name for name in blocks if name.removesuffix(_MEMORY) not in blocks.keys() - {name}
        ]
        given = by_name(scenarios, needed[0] if len(needed) == 1 else None)
        labels = None if _NODE in blocks else given.pop(_NODE, None)
        for name in given.keys() - graph.randoms.blocks.keys():
            raise unknown("random value", name, [*blocks, _NODE])
        self._values = {k: as_paths(k, given[k], blocks[k].shape) for k in blocks if k in given}
        if len(graph.models) > 1 and (graph.option_names or graph.stops_at_random):
            raise SdpgymError(
                "Scenarios cannot be played on candidate models together with options or with "
                "episodes that stop at random, since the beliefs would not follow from them."
            )
        if graph.option_names and labels is not None:
            raise SdpgymError("In a graph with options the policy steers, so give no nodes.")
        paths = None if labels is None else self._numbered(labels)
        self.count, self.steps = self._size(paths)
        if steps and steps > self.steps:
            raise SdpgymError(f"steps is {steps}, but the scenarios have only {self.steps}.")
        if paths is None and not steps:
            check_length(self.steps, graph.horizon)
        self._nodes = None if graph.option_names else self._filled(paths, whole=not steps)
        self.steps = steps or self.steps
        self._add_memory()
        self.weights = self._weights()
        """Shape (scenarios, steps): what a unit of cost adds to the score."""

    def arrive(
        self, step: int, before: NodeStates | None, drawn: NodeStates, numbers: Array
    ) -> NodeStates:
        """The node states of some scenarios in a step.

        Args:
            step: The step, from 0.
            before: What this gave for the step before, or None at the start.
            drawn: The node states as the env would draw them, of which the states are kept.
            numbers: Which scenarios these are.
        """
        nodes = drawn.nodes if self._nodes is None else self._nodes[numbers, step]
        randoms = np.zeros_like(drawn.randoms)
        slots, initial = self.graph.objective_states
        earlier = before.randoms[:, slots] if before else np.tile(initial, (len(nodes), 1))
        for number, rows in by_node(nodes):
            randoms[rows] = self._randoms(number, step, numbers[rows], earlier[rows])
        here = drawn._replace(nodes=nodes.copy(), randoms=randoms)
        if len(self.graph.models) == 1:
            return here
        return here._replace(beliefs=self._beliefs(step, before, here, numbers))

    def _add_memory(self) -> None:
        """Work out a process's memory from its values, unless it is given or only the user can."""
        for name in [name for name in self._values if name + _MEMORY not in self._values]:
            slots, followed = self.graph.randoms.blocks[name], self.graph.noise_process
            if followed is None or not np.array_equal(slots, followed.slots[: slots.size]):
                continue
            states: list[Array] = []
            for seen in self._values[name].swapaxes(0, 1):
                memory = followed.process._memory(states[-1] if states else None, seen)
                if memory is None:
                    return
                states.append(np.hstack([seen, memory]))
            self._values[name + _MEMORY] = np.stack(states, axis=1)[..., slots.size :]

    def _randoms(self, number: int, step: int, rows: Array, earlier: Array) -> Array:
        """A node's random values. Objective states that are not given follow from `earlier`."""
        node, moving = self.graph.nodes[number], self.graph.objective_states.slots
        randoms = np.tile(node.outcomes[0], (len(rows), 1))
        given = np.zeros(randoms.shape[1], bool)
        for name in self._values:
            given[self.graph.randoms.blocks[name]] = True
        for name in node.randoms:
            slots = self.graph.randoms.blocks[name].ravel()
            if name in self._values:
                check_given(name, step, rows, values := self._values[name][rows, step])
                randoms[:, slots] = values.reshape(len(rows), -1)
            elif slots.size and np.isin(slots, moving).all():
                continue
            elif len(self.graph.models) == 1 and _only_moves(node, slots, given[moving]):
                randoms[:, slots] = node.probabilities[0] @ node.outcomes[:, slots]
            elif np.ptp(node.outcomes[:, slots], axis=0).any() or set(slots) & set(node.unlisted):
                raise SdpgymError(
                    f"The scenarios lack {name!r}, which is random at node {node.label!r}. To have "
                    "it drawn, take its values from a simulation."
                )
        return np.where(given, randoms, node.updated(randoms, moving, earlier))

    def _beliefs(
        self, step: int, before: NodeStates | None, here: NodeStates, numbers: Array
    ) -> Array:
        """The beliefs after each scenario's edge and outcome, by Bayes' rule."""
        graph = self.graph
        beliefs = np.array(before.beliefs if before else np.tile(graph.prior, (len(numbers), 1)))
        for row in np.flatnonzero(here.nodes != END):
            node = graph.nodes[here.nodes[row]]
            edges = graph.nodes[before.nodes[row]].transitions if before else graph.root
            listed = np.setdiff1d(np.arange(node.outcomes.shape[1]), node.unlisted)
            seen = np.isclose(node.outcomes[:, listed], here.randoms[row, listed], 1e-7, 0)
            beliefs[row] *= edges.probabilities[0] @ (edges.children == here.nodes[row])
            beliefs[row] *= node.probabilities @ seen.all(axis=1)
            if not beliefs[row].any():
                raise SdpgymError(
                    f"No candidate model allows step {step} of scenario {numbers[row]}, so no "
                    "belief follows from it. Round its values to the outcomes that the models list."
                )
            beliefs[row] /= beliefs[row].sum()
        return beliefs

    def _size(self, paths: list[list[int]] | None) -> tuple[int, int]:
        """The numbers of scenarios and of steps, on which all names must agree."""
        sizes = {name: values.shape[:2] for name, values in self._values.items()}
        if paths is not None:  # which may end before the values do
            sizes[_NODE] = len(paths), max([*map(len, paths), *(s[1] for s in sizes.values())])
        if not sizes:
            raise SdpgymError("The scenarios are empty. Give the values of each random name.")
        if len(set(sizes.values())) > 1:
            raise SdpgymError(f"The names differ in their numbers of scenarios and steps: {sizes}.")
        count, steps = next(iter(sizes.values()))
        return count, steps

    def _numbered(self, labels: Any) -> list[list[int]]:
        """Each scenario's nodes by their positions, without the None that may pad its labels."""
        paths, numbers = _tuples(labels), self.graph.numbers
        if not (isinstance(paths, tuple) and paths):
            raise SdpgymError('"node" takes a list of labels for each scenario.')
        first = paths[0]
        if not isinstance(first, tuple) or (isinstance(first, Hashable) and first in numbers):
            paths = (paths,)
        found = []
        for path in paths:
            if not (isinstance(path, tuple) and path and path[0] is not None):
                raise SdpgymError('"node" takes a list of labels for each scenario.')
            length = max(step for step, label in enumerate(path) if label is not None) + 1
            found.append([*map(self.graph.number, path[:length])])
        return found

    def _filled(self, paths: list[list[int]] | None, whole: bool) -> Array:
        """Shape (scenarios, steps): the nodes, once they are known to be paths of the graph."""
        graph, nodes = self.graph, np.full((self.count, self.steps), END)
        if paths is None:
            edges = graph.root
            for step in range(self.steps):
                if len(edges.children) > 1:
                    some = [graph.nodes[child].label for child in edges.children[:2]]
                    raise SdpgymError(
                        f"The graph branches in step {step}, as to {some[0]!r} or {some[1]!r}. "
                        'Give each scenario\'s labels under the name "node".'
                    )
                if len(edges.children):
                    nodes[:, step] = edges.children[0]
                    edges = graph.nodes[edges.children[0]].transitions
            return nodes
        stages = first_steps(graph.nodes, graph.root)
        for row, path in enumerate(paths):
            children = graph.root.children
            for step, number in enumerate(path):
                # A record may hold a move that the model's own probabilities rule out.
                if stages[number] not in stages[children]:
                    raise SdpgymError(
                        f"Scenario {row} cannot be at node {graph.nodes[number].label!r} in step "
                        f"{step}. Its labels must follow the graph, from the first node on."
                    )
                children = graph.nodes[number].transitions.children
            if whole and len(children) and graph.horizon and not graph.stops_at_random:
                raise SdpgymError(f"The nodes of scenario {row} end before the graph does.")
            nodes[row, : len(path)] = path
        return nodes

    def _weights(self) -> Array:
        """A given path never stops at random, so each node's chance of going on discounts it."""
        graph = self.graph
        if self._nodes is None or not graph.stops_at_random:
            return np.tile([*map(graph.criterion.weight, range(self.steps))], (self.count, 1))
        going_on = np.array([node.transitions.probabilities.sum() for node in graph.nodes])
        return np.column_stack([np.ones(self.count), going_on[self._nodes].cumprod(axis=1)])


def _tuples(labels: Any) -> Any:
    """Nested lists and arrays as tuples, which is what the labels of a Markov graph are."""
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    return tuple(map(_tuples, listed)) if isinstance(listed, list | tuple | range) else listed
