"""The one step of which every method is made: solve all outcomes from a point, and cut there."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sdpgym.lp.program import Cases
from sdpgym.model.columns import Array
from sdpgym.model.graph.nodes import Transitions
from sdpgym_agents.sddp.approximation import Approximation
from sdpgym_agents.sddp.expectation import CasesUnder
from sdpgym_agents.sddp.training import Trainer, Trial
from sdpgym_agents.sddp.workers import Workers

StageSolver: TypeAlias = Callable[[int, Cases], tuple[Array, Array, Array]]
"""For a node's cases: the values, their slopes in the incoming state, and the outgoing states."""


class Point(NamedTuple):
    """A state on leaving a node."""

    node: int
    state: Array


class Reached(NamedTuple):
    """Where each outcome of each child leads, with probabilities that need not sum to 1."""

    nodes: Array
    states: Array
    probabilities: Array

    def draw(self, rng: np.random.Generator, among: Array | bool = True) -> Point:
        """One of them, or of those that are marked, by their probabilities."""
        running = (self.probabilities * among).cumsum()
        index = running.searchsorted(running[-1] * (1 - rng.random()))
        return Point(int(self.nodes[index]), self.states[index])


def exact_stages(model: Approximation) -> StageSolver:
    """Each stage as the linear program that it is."""

    def solve(number: int, cases: Cases) -> tuple[Array, Array, Array]:
        found = model.solve(number, 0, model.exact(model.graph.nodes[number]), cases)
        return found.values, found.slopes, found.outputs[:, : len(model.graph.initial)]

    return solve


class Survey:
    """Cuts through a `Trainer`, and tells where the solves led."""

    trainer: Trainer
    """That of the present call of `learn`."""

    def __init__(self, model: Approximation, solve: StageSolver) -> None:
        self.model, self._solve = model, solve
        self._found: dict[int, tuple[Array, Array]] = {}
        self.gain = 0.0
        """The most by which a cut has raised a cost-to-go, since this was last set."""

    def first(self) -> tuple[float, Reached]:
        """The bound, and where the first stage leads."""
        return self.trainer.bound(self._value), self._reached(self.model.graph.root)

    def cut(self, point: Point) -> Reached:
        """Cut at a point."""
        trial = Trial(point.node, point.state[None].copy(), self.model.graph.prior[None])
        self.gain = max(self.gain, self.trainer.backward([trial], self._value, bool))
        return self._reached(self.model.graph.nodes[point.node].transitions)

    def look(self, point: Point) -> Reached:
        """Solve all outcomes from a point, and make no cut."""
        nodes = self.model.graph.nodes
        for child in nodes[point.node].transitions.children.tolist():
            outcomes = nodes[child].outcomes
            cases = Cases.zipped(np.tile(point.state, (len(outcomes), 1)), outcomes)
            self._record(child, cases)
        return self._reached(nodes[point.node].transitions)

    def follow(self, point: Point, rng: np.random.Generator) -> Point:
        """Solve one outcome, drawn at random."""
        nodes = self.model.graph.nodes
        transitions = nodes[point.node].transitions
        child = int(
            rng.choice(
                transitions.children,
                p=transitions.probabilities[0, 0] / transitions.probabilities.sum(),
            )
        )
        drawn = nodes[child].thresholds[0].searchsorted(rng.random(1))
        pairs = np.array([[0], drawn])
        cases = Cases(point.state[None].copy(), np.ascontiguousarray(nodes[child].outcomes), pairs)
        return Point(child, self._solve(child, cases)[2][0])

    def _value(self, number: int, cases_under: CasesUnder, workers: Workers) -> tuple[Array, Array]:
        return self._record(number, cases_under(0))

    def _record(self, number: int, cases: Cases) -> tuple[Array, Array]:
        values, slopes, outgoing = self._solve(number, cases)
        self._found[number] = (
            outgoing,
            self.model.graph.nodes[number].probabilities[0, cases.pairs[1]],
        )
        return values, slopes

    def _reached(self, transitions: Transitions) -> Reached:
        parts = []
        for child, edge in zip(
            transitions.children.tolist(), transitions.probabilities[0, 0].tolist(), strict=True
        ):
            states, probabilities = self._found[child]
            parts.append(Reached(np.full(len(probabilities), child), states, edge * probabilities))
        return (
            parts[0] if len(parts) == 1 else Reached(*map(np.concatenate, zip(*parts, strict=True)))
        )
