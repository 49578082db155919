"""A finite policy graph that stands for a true one."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from sdpgym.checking import PositiveCount, Seed, check, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Node, Transitions
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym.model.processes import AffineProcess
from sdpgym_agents.scenarios import series
from sdpgym_agents.scenarios.lattice import Lattice, LatticeBuilder, Quantiser, check_entry

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LATTICE_FIELDS = ("values", "centres", "transitions")


class Discretisation:
    """How a graph's continuous noise and its process are made finite. `graph` is the result.

    Args:
        problem: A policy graph with continuous noise or a Markov process.
        seed: The seed of all samples.
        samples: The joint draws of each node's continuous noise.
        sampling: "random", "latin" for a Latin hypercube, or "sobol".
        method: For a process: "time-series" makes it part of the state, and "lattice" a Markov
            chain. By default the first, where the process is affine and only in right-hand sides.
        nodes: The lattice's nodes for each stage. Giving this or the next two means a lattice.
        paths: The sample from which the lattice is built.
        quantiser: "k-means", "competitive", its averaged form "robust", or "voronoi".
    """

    name = "Discretisation"
    arguments: dict[str, Any]

    @checked
    def __init__(
        self,
        problem: PolicyGraph,
        *,
        seed: Seed = 0,
        samples: PositiveCount = 50,
        sampling: Literal["random", "latin", "sobol"] = "latin",
        method: Literal["time-series", "lattice"] | None = None,
        nodes: PositiveCount | None = None,
        paths: PositiveCount | None = None,
        quantiser: Quantiser | None = None,
    ) -> None:
        if not isinstance(problem, PolicyGraph) or problem.has_finite_noise:
            raise SdpgymError(
                "Only a policy graph with continuous noise or a process is discretised."
            )
        self.problem, self._followed = problem, problem.noise_process
        given = {"nodes": nodes, "paths": paths, "quantiser": quantiser}
        self._shape: dict[str, Any] = {k: value for k, value in given.items() if value is not None}
        if self._shape and method == "time-series":
            raise SdpgymError(f"{', '.join(self._shape)} shape a lattice, not a time series.")
        method = "lattice" if self._shape else method
        obstacle = series.obstacle(problem) if self._followed else "there is no Markov process"
        if obstacle and (method == "time-series" or (method and not self._followed)):
            raise SdpgymError(f"method={method} does not apply to {problem.name}: {obstacle}.")
        self.method = (
            (method or ("lattice" if obstacle else "time-series")) if self._followed else None
        )
        self._seed, self._samples, self._sampling = seed, samples, sampling

    @cached_property
    def lattice(self) -> Lattice | None:
        """The lattice, under that method."""
        return self._builder.finish() if self.method == "lattice" else None

    @cached_property
    def _builder(self) -> LatticeBuilder:
        assert self._followed is not None
        stages = len(self.problem.nodes)
        return LatticeBuilder(self._followed.process, stages, seed=self._seed, **self._shape)

    def build(self, check_time: Callable[[], None]) -> None:
        """Build the lattice now, if there is one to build. Another call takes up what was done.

        Args:
            check_time: Called between its stages, and may raise to end the work.
        """
        if self.method == "lattice" and "lattice" not in vars(self):
            self.lattice = self._builder.finish(check_time)

    @cached_property
    def _uniforms(self) -> list[Array]:
        """For each node, shape (samples, draws): first for its own noise, then for the process."""
        from scipy.stats import qmc

        found = []
        for number, node in enumerate(self.problem.nodes):
            draws = sum(noise.draws for _, noise in node.samplers)
            if self._followed and self.method == "time-series" and number:
                draws += self._followed.process.draws
            rng = np.random.default_rng([self._seed, 0, number])
            if not draws or self._sampling == "random":
                found.append(rng.random((self._samples if draws else 1, draws)))
                continue
            engine = {"latin": qmc.LatinHypercube, "sobol": qmc.Sobol}[self._sampling]
            with warnings.catch_warnings(action="ignore"):  # Sobol prefers a power of two
                found.append(engine(draws, rng=rng).random(self._samples))
        return [uniforms.clip(2.0**-53, None) for uniforms in found]

    @cached_property
    def graph(self) -> PolicyGraph:
        """The finite graph. It is a problem of its own, which any planner or env can take."""
        finite = self._finite()
        finite._name = f"{self.problem.name} (discretised)"  # whose bounds are not the true one's
        return finite

    def _finite(self) -> PolicyGraph:
        true = self.problem
        nodes = [*map(partial(_sampled, true.objective_states.slots), true.nodes, self._uniforms)]
        if self.lattice:
            return true.with_nodes(self._on_lattice(nodes, self.lattice))
        return self._as_series(nodes) if self.method else true.with_nodes(nodes)

    def _on_lattice(self, nodes: list[Node], lattice: Lattice) -> list[Node]:
        assert self._followed is not None
        found = []
        for stage, node in enumerate(nodes):
            for place, value in enumerate(lattice.values[stage]):
                outcomes, transitions = node.outcomes.copy(), node.transitions
                outcomes[:, self._followed.slots] = value
                if len(transitions.children):
                    row = lattice.transitions[stage + 1][place]
                    transitions = Transitions(
                        self._firsts[stage + 1] + np.arange(len(row)),
                        transitions.probabilities * row,
                    )
                found.append(
                    replace(
                        node, label=(node.label, place), outcomes=outcomes, transitions=transitions
                    )
                )
        return found

    @cached_property
    def _firsts(self) -> Array:
        assert self.lattice is not None
        return np.cumsum([0, *map(len, self.lattice.values)])

    def _as_series(self, nodes: list[Node]) -> PolicyGraph:
        assert self._followed is not None
        true, (slots, process) = self.problem, self._followed
        assert isinstance(process, AffineProcess)
        size = len(slots)
        steps = [(np.zeros((1, size, size)), process.initial[None])]
        for stage, uniforms in enumerate(self._uniforms[1:], 1):
            matrix, offset = process.affine(stage, uniforms[:, -process.draws :])
            steps.append((np.broadcast_to(matrix, (len(uniforms), size, size)), offset))
        sizes = np.mean([abs(matrix).mean(axis=0) for matrix, _ in steps], axis=0)
        pattern, initial = np.array(sizes.nonzero()), np.append(true.initial, process.initial)
        changed = {
            t: series.as_state(t, slots, pattern, initial, sizes[sizes > 0]) for t in true.templates
        }
        blocks = true.randoms.blocks.items()
        named = {name: b - slots[0] for name, b in blocks if b.size and np.isin(b, slots).all()}
        changed = {t: series.naming(own, len(true.initial), named) for t, own in changed.items()}
        for stage, (node, (matrix, offset)) in enumerate(zip(nodes, steps, strict=True)):
            outcomes = node.outcomes.copy()
            outcomes[:, slots] = offset[np.arange(len(outcomes)) % len(offset)]
            slopes = matrix[:, sizes > 0][np.arange(len(outcomes)) % len(matrix)]
            nodes[stage] = replace(
                node, template=changed[node.template], outcomes=np.hstack([outcomes, slopes])
            )
        randoms = copy.deepcopy(true.randoms)
        randoms.place("process slope", (pattern.shape[1],))
        states = [*true.states.names, *(f"last_{true.randoms.names[slot]}" for slot in slots)]
        return true.with_nodes(nodes, (states, initial), randoms)

    def locate(self, number: int, here: NodeStates) -> Iterator[tuple[int, Any, NodeStates]]:
        """For true node states at a node: each node of `graph` to ask, its rows, and what to ask.

        The true random values are kept. Only the cuts come from the nearest node of a lattice.

        Args:
            number: The node's position in the true graph.
            here: A batch of episodes at that node.
        """
        if self.lattice and self._followed:
            places = self.lattice.locate(number, here.randoms[:, self._followed.slots])
            for place, rows in by_node(places):
                yield int(self._firsts[number]) + place, rows, here.some(rows)
            return
        # As a time series, the process's value is given as b, with A and its last state at 0.
        graph = self.graph
        states = np.pad(here.states, [(0, 0), (0, len(graph.initial) - here.states.shape[1])])
        randoms = np.pad(
            here.randoms, [(0, 0), (0, len(graph.randoms.names) - here.randoms.shape[1])]
        )
        yield number, slice(None), here._replace(states=states, randoms=randoms)

    def plot(self, entry: int = 0) -> "Figure":
        """One entry of the process, or without one of the random values, at each node.

        Args:
            entry: Its position among those of the process or the random values.
        """
        from matplotlib.figure import Figure

        if self.lattice:
            return self.lattice.plot(entry)
        drawn = [node.outcomes for node in self.graph.nodes]
        if self._followed:  # a path for each sample
            process = self._followed.process
            drawn = [np.tile(process.initial, (self._samples, 1))]
            for stage, uniforms in enumerate(self._uniforms[1:], 1):
                drawn.append(process.step(stage, drawn[-1], uniforms[:, -process.draws :]))
        check_entry(entry, drawn[0].shape[1])
        figure = Figure(figsize=(8, 4), layout="constrained")
        axes = figure.subplots()
        for number, values in enumerate(drawn):
            axes.scatter(np.full(len(values), number), values[:, entry], 6, "C0")
        axes.set(xlabel="node", ylabel=f"entry {entry}")
        return figure

    def export(self) -> dict[str, Array]:
        """All that was drawn, so that a stored policy does not depend on any generator."""
        arrays = {f"uniforms_{number}": drawn for number, drawn in enumerate(self._uniforms)}
        if self.lattice:
            arrays["lattice_distances"] = self.lattice.distances
            for field in _LATTICE_FIELDS:
                arrays |= {
                    f"lattice_{field}_{t}": a for t, a in enumerate(getattr(self.lattice, field))
                }
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take up the samples of a stored policy.

        Args:
            arrays: What `export` gave.
        """
        stages = range(len(self.problem.nodes))
        self._uniforms = [arrays[f"uniforms_{number}"] for number in stages]
        if self.method == "lattice" and self._followed:
            values, centres, moves = (
                [arrays[f"lattice_{f}_{t}"] for t in stages] for f in _LATTICE_FIELDS
            )
            width = len(self._followed.slots)  # compiled code trusts the centres' shape
            centres = [
                c.reshape(len(v), width).astype(float) for c, v in zip(centres, values, strict=True)
            ]
            self.lattice = Lattice(values, centres, moves, arrays["lattice_distances"])


def discretise(true: PolicyGraph, given: Any, seed: int) -> Discretisation | None:
    """What an agent's option `discretisation` stands for. None for a graph that needs none."""
    if given is None and true.has_finite_noise:
        return None
    if not isinstance(given, Discretisation):
        return Discretisation(
            true, **{"seed": seed} | check("discretisation", given or {}, dict[str, Any])
        )
    if given.problem is not true and given.problem.fingerprint != true.fingerprint:
        raise SdpgymError("The discretisation was made for another problem.")
    return given


def _sampled(objective_slots: Array, node: Node, uniforms: Array) -> Node:
    """The node with each listed outcome paired with each draw."""
    listed, drawn = np.divmod(np.arange(len(node.outcomes) * len(uniforms)), len(uniforms))
    outcomes = node.outcomes[listed]
    node.draw(outcomes, uniforms[drawn])
    return replace(
        node,
        outcomes=outcomes,
        probabilities=node.probabilities[:, listed] / len(uniforms),
        samplers=(),
        unlisted=tuple(objective_slots.tolist()),
    )
