"""Values and best actions, held for sets of states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sdpgym.model.columns import Array, Columns, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.discrete import act_by_period
from sdpgym_agents.dp.keys import Keys, locate
from sdpgym_agents.dp.stage import Stage


@dataclass(frozen=True)
class Table:
    """Sorted states, each with its cost-to-go and best action."""

    keys: Array
    values: Array
    actions: Array
    """Shape (parts, states)."""

    @classmethod
    def greedy(cls, stage: Stage, later: Array) -> "Table":
        """One Bellman step, given the value of each of the stage's successors."""
        action_values = stage.action_values(later)
        values = stage.minimise(action_values)
        best = stage.greedy(action_values, values)
        return cls(stage.states, values, stage.choices.actions[:, best])

    def values_at(self, keys: Array) -> Array:
        """The values of states. One that is not held is terminal, and worth 0."""
        index, found = locate(self.keys, keys)
        values = np.zeros(len(keys))
        values[found] = self.values[index[found]]
        return values

    def joined(self, other: "Table") -> "Table":
        """Both tables' states. Where both hold one, this table's entry stays."""
        keys, first = np.unique(np.concatenate([self.keys, other.keys]), return_index=True)
        values = np.concatenate([self.values, other.values])
        return Table(keys, values[first], np.hstack([self.actions, other.actions])[:, first])


class TablePolicy:
    """A table for each period. States that it lacks are solved on demand, and then kept."""

    def __init__(
        self, problem: DynamicProgram, solve: Callable[[int, Array], Mapping[int, Table]]
    ) -> None:
        self.problem = problem
        self.keys = Keys(problem)
        self.tables: dict[int, Table] = {}
        self._solve = solve

    def add(self, tables: Mapping[int, Table]) -> None:
        """Take in the tables of some periods."""
        for period, table in tables.items():
            held = self.tables.get(period)
            self.tables[period] = held.joined(table) if held else table

    def look_up(self, period: int, states: Columns) -> tuple[Array, Array]:
        """The cost-to-go and best action of each state. A terminal one has zeros for both."""
        size = len(states[0])
        values, actions = np.zeros(size), np.zeros((len(self.problem.actions), size), np.int64)
        alive = ~spread(self.problem.is_terminal(states), size)
        keys = self.keys.encode(states, self.keys.state, (size,))[alive]
        if len(keys):
            table = self.tables.get(period)
            index, found = locate(table.keys if table else keys[:0], keys)
            if table is None or not found.all():
                self.add(self._solve(period, np.unique(keys[~found])))
                table = self.tables[period]
                index = table.keys.searchsorted(keys)
            values[alive], actions[:, alive] = table.values[index], table.actions[:, index]
        return values, actions

    def after(self, period: int, successors: Array) -> Array:
        """The cost-to-go of the states that follow a period."""
        if period + 1 == self.problem.horizon:
            return np.zeros(len(successors))
        states = self.keys.decode(successors, self.keys.state)
        return self.look_up(period + 1 if self.problem.horizon else 0, states)[0]

    def act(self, observations: Array) -> Array:
        """The env's action for each observation."""
        return act_by_period(
            self.problem, observations, lambda t, states, _: [*self.look_up(t, states)[1]]
        )

    def export(self) -> dict[str, Array]:
        """The tables as arrays, with states written out so that the file is free of `Keys`."""
        arrays = {}
        for period, table in self.tables.items():
            arrays[f"states_{period}"] = np.array(
                self.keys.decode(table.keys, self.keys.state), np.int32
            )
            arrays[f"values_{period}"], arrays[f"actions_{period}"] = table.values, table.actions
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `export`."""
        for name in arrays:
            kind, _, period = name.partition("_")
            if kind == "states":
                values, actions = arrays[f"values_{period}"], arrays[f"actions_{period}"]
                keys = self.keys.encode([*arrays[name]], self.keys.state, values.shape)
                order = keys.argsort()
                self.tables[int(period)] = Table(keys[order], values[order], actions[:, order])
