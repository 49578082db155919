"""A discrete problem as the sparse arrays that other solvers of Markov decision processes take."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdpgym.checking import Positive, check
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.model.columns import Array, spread
from sdpgym.model.dynamic import Chance, DynamicProgram
from sdpgym.model.instances import FixedInstance, InstanceDistribution
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import not_discrete
from sdpgym_agents.dp.keys import locate
from sdpgym_agents.dp.limits import Memory
from sdpgym_agents.dp.stored.period import PeriodBuilder, StoredPeriod
from sdpgym_agents.dp.stored.reachability import reachable

_BYTES_AN_ENTRY, _BYTES_A_PAIR = 24, 48  # each is held twice while the blocks are joined


@dataclass(frozen=True, eq=False)
class MDPArrays:
    """A Markov decision process with a row for each feasible pair of a state and an action.

    The first five fields are the arguments of QuantEcon's `DiscreteDP`, in their order. Under a
    finite horizon, a state includes its period. If episodes end, the last state is an absorbing
    one that earns nothing.
    """

    rewards: Array = field(repr=False)
    """Each pair's expected reward, as the env pays it: the profit, or minus the cost."""
    transitions: sparse.csr_array = field(repr=False)
    """The probability of each next state, with shape (pairs, states)."""
    discount: float
    """The criterion's discount, which is 1 for a plain total and for a long-run average."""
    state_indices: Array = field(repr=False)
    """Each pair's state, in increasing order."""
    action_indices: Array = field(repr=False)
    """Each pair's action. One of several parts is numbered as by `numpy.ravel_multi_index`."""
    start: Array = field(repr=False)
    """The probability that a test episode begins in each state."""
    observations: Array = field(repr=False)
    """What the env shows in each state, in rows. The absorbing state's is NaN."""


class _ExportBuilder(PeriodBuilder):
    """Counts the arrays' size with each period that it builds, and so refuses a large one early."""

    def build(
        self, period: int, states: Array, chances: Sequence[Chance], last: bool = False
    ) -> StoredPeriod:
        built = super().build(period, states, chances, last)
        entries = float(np.diff(self.joint(built).indptr)[built.choices.targets].sum())
        pairs = len(built.choices.targets)
        self.memory.reserve(_BYTES_AN_ENTRY * entries + _BYTES_A_PAIR * pairs, 0, entries)
        return built

    def joint(self, built: StoredPeriod) -> sparse.csr_array:
        """The probability of each successor from each post-decision state."""
        joint = sparse.eye_array(len(built.successors), format="csr")
        for step in reversed(built.steps):
            ways = np.diff(joint.indptr).astype(float)[step.matrix.indices].sum()
            entries = min(ways, step.matrix.shape[0] * joint.shape[1])
            self.memory.reserve(0, _BYTES_AN_ENTRY * entries, entries)
            joint = step.matrix @ joint
        return joint


class _PeriodBlock(NamedTuple):
    """The pairs of one period of one instance. A plain problem is one instance."""

    builder: _ExportBuilder
    parameters: tuple[int, ...]
    period: int
    built: StoredPeriod


def mdp_arrays(problem: Problem, memory_limit: float = 2) -> MDPArrays:
    """List the transitions and rewards of every state that a discrete problem can reach.

    Args:
        problem: A `DynamicProgram`. Of an `InstanceDistribution`, the test instances are listed.
        memory_limit: In gigabytes. A problem that needs more raises `TooLargeError`.
    """
    if not isinstance(problem, Problem):
        raise SdpgymError(
            f"mdp_arrays takes a problem, not {problem!r:.60}. Pass sdpgym.problem(name), or "
            "env.unwrapped.problem."
        )
    if not isinstance(problem, DynamicProgram):
        raise SdpgymError(f"mdp_arrays does not apply to {problem.name}: {not_discrete(problem)}.")
    problem.check()
    what, sizes = f"{problem.name} is too large to export", [a.size for a in problem.actions]
    if math.prod(sizes) >= 2**63:
        raise TooLargeError(f"{what}: its {math.prod(sizes):.3g} actions cannot be numbered.")
    memory = Memory(check("memory_limit", memory_limit, Positive), what, "Use a smaller instance")
    blocks = [*_blocks(problem, memory)]
    firsts = np.cumsum([0, *(len(block.built.states) for block in blocks)])
    end = int(firsts[-1])

    def numbers(index: int, keys: Array) -> Array:
        """The numbers of states of one block. Any that it lacks have ended."""
        places, found = locate(blocks[index].built.states, keys)
        return np.where(found, firsts[index] + places, end)

    start, matrices = np.zeros(end + 1), []
    for index, (builder, _, period, built) in enumerate(blocks):
        if period == 0:
            keys, probabilities = builder.opening()
            np.add.at(start, numbers(index, keys), probabilities)
        if period + 1 == problem.horizon:
            following = np.full(len(built.successors), end)
        else:
            following = numbers(index + bool(problem.horizon), built.successors)
        matrices.append(
            (builder.joint(built) @ _certain(following, end + 1))[built.choices.targets]
        )
    ends = bool(start[end]) or any((matrix.indices == end).any() for matrix in matrices)
    transitions = sparse.vstack([*matrices, _certain(np.full(int(ends), end), end + 1)], "csr")
    transitions.resize(transitions.shape[0], end + ends)
    transitions.sort_indices()

    def joined(parts: list[Array], absorbing: object) -> Array:
        return np.concatenate(
            [*parts, np.full((int(ends), *parts[0].shape[1:]), absorbing, parts[0].dtype)]
        )

    periods = [block.built for block in blocks]
    counts = joined([built.choices.counts for built in periods], 1)
    return MDPArrays(
        joined([0.0 - b.action_values(np.zeros(len(b.successors))) for b in periods], 0),
        transitions,
        problem.criterion.discount,
        np.arange(len(counts)).repeat(counts),
        joined([np.ravel_multi_index(tuple(b.choices.actions), sizes) for b in periods], 0),
        start[: end + ends] / start.sum(),
        joined([_observations(problem, block) for block in blocks], np.nan),
    )


def _blocks(problem: DynamicProgram, memory: Memory) -> Iterator[_PeriodBlock]:
    instances: list[tuple[int, ...]] = [()]
    if isinstance(problem, InstanceDistribution):
        instances = [*map(tuple, problem.instances("test").tolist())]
    for parameters in instances:
        one = problem
        if isinstance(problem, InstanceDistribution):
            one = FixedInstance(problem, parameters)
        builder = _ExportBuilder(one, memory)
        keys = builder.opening()[0]
        if not one.horizon:
            keys = reachable(_ExportBuilder(one, copy.copy(memory)), keys)  # counted apart
        for period, chances in enumerate(one.schedule):
            keys = keys[builder.alive(keys)]
            memory.begin(len(keys))
            built = builder.build(period, keys, chances, last=period + 1 == one.horizon)
            yield _PeriodBlock(builder, parameters, period, built)
            keys = built.successors


def _certain(targets: Array, width: int) -> sparse.csr_array:
    """The matrix in which each row leads to its target for certain."""
    count, kind = len(targets), np.int32 if width < 2**31 else np.int64
    rows = np.ones(count), targets.astype(kind), np.arange(count + 1, dtype=kind)
    return sparse.csr_array(rows, (count, width))


def _observations(problem: DynamicProgram, block: _PeriodBlock) -> Array:
    keys = block.built.states
    fixed = [spread(value, len(keys)) for value in block.parameters]
    return problem.observe(block.period, [*block.builder.keys.states(keys), *fixed])
