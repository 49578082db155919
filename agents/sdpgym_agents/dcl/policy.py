"""How a network's outputs become feasible actions, and a cache of them for rollouts."""

import functools

import numpy as np

from sdpgym.envs import streams
from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.options import Allowed, Between, Options
from sdpgym.model.problem import Problem, Variable
from sdpgym_agents.neural.network import InputCode, ReluNetwork
from sdpgym_agents.neural.simulation import CountingSimulator

_MOST_CLASSES = 8  # an ordered part with more values is an amount
_SLOT_BITS = 19


class PolicyLayout:
    """What a policy network sees, and what its outputs mean.

    A part of the action that is categorical or has few values gets a logit for each value. Any
    other is an *amount*, and gets three outputs however many values it has: the logit of asking
    for more than the least allowed, and the centre and log spread of a logistic law over the rest.
    The outputs are all the amounts' logits, then their centres, their spreads, and the classes.

    Args:
        simulator: That of the problem.
    """

    def __init__(self, simulator: CountingSimulator) -> None:
        self.problem: Problem = simulator.problem
        state, features = simulator.start(streams.episode_seeds("training", 0, 1)), None
        if self.problem.needs_memory:
            width = simulator.observe(0, state).shape[1]
            features = [Variable("memory", -np.inf, np.inf)] * width
        self.code = InputCode(features or self.problem.features)
        parts, options = self.problem.actions, self.options(0, simulator.own(state))
        self.amounts = [
            k
            for k, (part, option) in enumerate(zip(parts, options, strict=True))
            if isinstance(option, Between) and not part.categorical and part.size > _MOST_CLASSES
        ]
        """The positions of the parts that are amounts."""
        self.classes: dict[int, slice] = {}
        """The outputs of each other part, by its position."""
        self.size = 3 * len(self.amounts)
        for k in sorted(set(range(len(parts))) - set(self.amounts)):
            self.classes[k] = slice(self.size, self.size + parts[k].size)
            self.size += parts[k].size

    def amount_outputs(self) -> tuple[slice, slice, slice]:
        """Where the amounts' logits, centres and log spreads are among the outputs."""
        count = len(self.amounts)
        return slice(count), slice(count, 2 * count), slice(2 * count, 3 * count)

    def options(self, period: int, state: Columns) -> Allowed:
        """The values that the policy chooses among.

        Only a dynamic program's observation tells the state. Elsewhere the env repairs actions.
        """
        if isinstance(self.problem, DynamicProgram):
            return self.problem.options(period, state)
        return tuple(Between(0, part.size - 1) for part in self.problem.actions)

    def repair(self, period: int, state: Columns, action: Columns) -> Columns:
        """The actions, moved within `options` and within any limits that their parts share."""
        if isinstance(self.problem, DynamicProgram):
            return self.problem.repair(period, state, action)
        options = self.options(period, state)
        return [option.repair(value) for option, value in zip(options, action, strict=True)]

    def constant(self, action: Array) -> Array:
        """Outputs that ask for one action, or for the nearest that is allowed."""
        outputs, amounts = np.zeros(self.size), action[self.amounts]
        more, centres, spreads = self.amount_outputs()
        outputs[more], outputs[centres] = np.where(amounts > 0, 0.1, -0.1), amounts
        outputs[spreads] = np.log(1 + amounts / 2)
        for k, logits in self.classes.items():
            size = self.problem.actions[k].size
            outputs[logits] = -abs(np.arange(size) - action[k]) / size
        return outputs

    def choose(self, outputs: Array, period: int, state: Columns) -> Columns:
        """The feasible action that each row of outputs prefers."""
        options, action = self.options(period, state), {}
        more, centres, _ = (outputs[:, where] for where in self.amount_outputs())
        for index, k in enumerate(self.amounts):
            least, most = ends(options[k], len(outputs))
            amount = np.minimum(np.maximum(np.rint(centres[:, index]), least + 1), most)
            action[k] = np.where(more[:, index] > 0, amount.astype(np.int64), least)
        for k, logits in self.classes.items():
            allowed = options[k].mask(self.problem.actions[k].size)
            action[k] = np.where(allowed, outputs[:, logits], -np.inf).argmax(axis=1)
        chosen = [action[k] for k in range(len(options))]
        if isinstance(self.problem, DynamicProgram):
            return self.problem.repair(period, state, chosen, options)
        return chosen


def ends(option: Options, count: int) -> tuple[Array, Array]:
    """The least and the greatest allowed value in each of `count` states."""
    if isinstance(option, Between):
        return spread(option.low, count), spread(option.high, count)
    rows = np.arange(count)
    return option.nth(rows, 0 * rows), option.nth(rows, spread(option.count(), count) - 1)


def row_keys(period: int, columns: Columns) -> Array:
    """A 64-bit hash of each row, by which rows are taken to be equal or not."""
    factors = _factors(len(columns) + 1)
    keys = np.full(len(columns[0]), (period + 1) * int(factors[-1]) % 2**64, np.uint64)
    for column, factor in zip(columns, factors, strict=False):
        if column.ndim > 1:
            bits = row_keys(0, [*column.reshape(len(column), -1).T])
            bits ^= bits >> 32
        elif column.dtype.kind == "f":  # round numbers differ only in their high bits
            bits = column.astype(float).view(np.uint64)
            bits ^= bits >> 32
        else:
            bits = column.astype(np.int64, copy=False).view(np.uint64)
        keys += bits * factor
    return keys


@functools.cache
def _factors(count: int) -> Array:
    return np.asarray(streams.seed_key(np.arange(count, dtype=np.uint64)) | np.uint64(1))


class CachedPolicy:
    """A network's policy, which asks the network only about states that it has not met lately.

    Each state has one slot in a table, chosen by its key, and takes it from any other.

    Args:
        network: The policy's network.
        layout: What its inputs and outputs mean.
        simulator: Whose states it is asked about.
    """

    def __init__(
        self, network: ReluNetwork, layout: PolicyLayout, simulator: CountingSimulator
    ) -> None:
        self.network, self.layout, self.simulator = network, layout, simulator
        self._keys = np.zeros(2**_SLOT_BITS, np.uint64)
        self._actions = np.zeros((len(layout.problem.actions), 2**_SLOT_BITS), np.int64)

    def outputs(self, period: int, state: Columns) -> Array:
        """The network's outputs for each state."""
        return self.network(self.layout.code(self.simulator.observe(period, state)))

    def __call__(self, period: int, state: Columns, keys: Array | None = None) -> Columns:
        """The action in each state. `keys` are the states' `row_keys`, if the caller has them."""
        keys = row_keys(period, state) if keys is None else keys
        slots = (keys >> 64 - _SLOT_BITS).view(np.int64)
        action = [column.take(slots) for column in self._actions]
        missing = np.flatnonzero(self._keys.take(slots) != keys)
        if len(missing):
            distinct, which = np.unique(keys[missing], return_inverse=True)
            rows = np.empty(len(distinct), np.intp)
            rows[which] = missing
            new, taken = select(state, rows), slots[rows]
            chosen = self.layout.choose(self.outputs(period, new), period, self.simulator.own(new))
            self._keys[taken] = distinct
            kept = self._keys[taken] == distinct  # two of them may want one slot
            for table, column, values in zip(self._actions, action, chosen, strict=True):
                values = spread(values, len(rows))
                column[missing], table[taken[kept]] = values[which], values[kept]
        return action
