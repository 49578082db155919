"""Values and best actions, held for sets of states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sdpgym.model.columns import Array, Columns, select, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym_agents.discrete import act_by_period
from sdpgym_agents.dp.keys import Keys, locate
from sdpgym_agents.dp.keysets import KeySet


@dataclass(frozen=True)
class ValueTable:
    """Sorted states, each with its cost-to-go and best action."""

    keys: Array
    values: Array
    actions: Array
    """Shape (parts, states)."""

    def values_at(self, keys: Array) -> Array:
        """The values of states, with 0 for one that is not held, such as a terminal one."""
        index, found = locate(self.keys, keys)
        values = np.zeros(len(keys))
        values[found] = self.values[index[found]]
        return values

    def joined(self, other: "ValueTable") -> "ValueTable":
        """Both tables' states. Where both hold one, this table's entry stays."""
        new = ~locate(self.keys, other.keys)[1]
        places = self.keys.searchsorted(other.keys[new])
        return ValueTable(
            np.insert(self.keys, places, other.keys[new]),
            np.insert(self.values, places, other.values[new]),
            np.insert(self.actions, places, other.actions[:, new], axis=1),
        )


@dataclass(frozen=True)
class PackedTable:
    """A table of many states, which are held as a bitmap of their keys under `code`."""

    code: Keys
    states: KeySet
    values: Array
    actions: Array
    """Shape (parts, states)."""


class TablePolicy:
    """Tables for each period. States that they lack are solved on demand, and then kept.

    Args:
        problem: The problem in which the policy acts.
        solve: Given a period and sorted keys, gives tables by period that hold those states.
    """

    def __init__(
        self, problem: DynamicProgram, solve: Callable[[int, Array], Mapping[int, ValueTable]]
    ) -> None:
        self.problem = problem
        self.keys = Keys(problem)
        self.tables: dict[int, ValueTable] = {}
        self.packed: dict[int, PackedTable] = {}
        self._solve = solve

    @property
    def periods(self) -> set[int]:
        """The periods that have a table."""
        return {*self.tables, *self.packed}

    def put(self, period: int, table: ValueTable | PackedTable) -> None:
        """Make this a period's only table."""
        if isinstance(table, PackedTable):
            self.packed[period] = table
            self.tables.pop(period, None)
        else:
            self.tables[period] = table
            self.packed.pop(period, None)

    def add(self, tables: Mapping[int, ValueTable]) -> None:
        """Take in more states for some periods."""
        for period, table in tables.items():
            held = self.tables.get(period)
            self.tables[period] = held.joined(table) if held else table

    def look_up(self, period: int, states: Columns) -> tuple[Array, Array]:
        """The cost-to-go and best action of each state. A terminal one has zeros for both."""
        values, actions, missing = self._held(period, states)
        if len(missing):
            others = select(states, missing)
            self.add(self._solve(period, np.unique(self.keys.of_states(others))))
            values[missing], actions[:, missing], _ = self._held(period, others)
        return values, actions

    def held_values(self, period: int, keys: Array) -> tuple[Array, Array]:
        """The values of states without solving any, and which states are held or terminal."""
        values, _, missing = self._held(period, self.keys.states(keys))
        return values, np.bincount(missing, minlength=len(keys)) == 0

    def _held(self, period: int, states: Columns) -> tuple[Array, Array, Array]:
        """The values and actions that the tables have, and the rows for which they have none."""
        size = len(states[0])
        values, actions = np.zeros(size), np.zeros((len(self.problem.actions), size), np.int64)
        rows = np.flatnonzero(~spread(self.problem.is_terminal(states), size))
        for table in self.packed.get(period), self.tables.get(period):
            if table is None or not len(rows):
                continue
            if isinstance(table, PackedTable):
                index, found = table.states.locate(table.code.of_states(states)[rows])
            else:
                index, found = locate(table.keys, self.keys.of_states(states)[rows])
            held, index, rows = rows[found], index[found], rows[~found]
            values[held], actions[:, held] = table.values[index], table.actions[:, index]
        return values, actions, rows

    def after(self, period: int, successors: Array) -> Array:
        """The cost-to-go of the states that follow a period."""
        if period + 1 == self.problem.horizon:
            return np.zeros(len(successors))
        states = self.keys.states(successors)
        return self.look_up(period + 1 if self.problem.horizon else 0, states)[0]

    def act(self, observations: Array) -> Array:
        """The env's action for each observation."""
        return act_by_period(
            self.problem, observations, lambda t, states, _: [*self.look_up(t, states)[1]]
        )

    def size(self, period: int) -> int:
        """How many states are held for a period."""
        return sum(len(t.values) for t in (self.packed.get(period), self.tables.get(period)) if t)

    def entries(self, period: int) -> tuple[Array, Array]:
        """The states held for a period, short of terminal ones, and their actions, in rows."""
        found = []
        if packed := self.packed.get(period):
            states = packed.code.states(packed.states.members())
            alive = ~spread(self.problem.is_terminal(states), len(packed.values))
            found.append((np.transpose(states)[alive], packed.actions.T[alive]))
        if table := self.tables.get(period):
            found.append((np.transpose(self.keys.states(table.keys)), table.actions.T))
        states_held, actions = map(np.concatenate, zip(*found, strict=True))
        return states_held, actions

    def export(self) -> dict[str, Array]:
        """The tables as arrays. States are written out, or come with the layout of their keys."""
        arrays = {}
        for period, table in self.tables.items():
            arrays[f"states_{period}"] = np.array(self.keys.states(table.keys), np.int32)
            arrays[f"values_{period}"], arrays[f"actions_{period}"] = table.values, table.actions
        for period, packed in self.packed.items():
            layout = [(p, n) for n, field in enumerate(packed.code.fields) for p in field]
            arrays[f"layout_{period}"] = np.array(layout)  # each digit's variable and field
            arrays[f"bitmap_{period}"] = packed.states.array[:2]
            arrays[f"packed_values_{period}"] = packed.values
            arrays[f"packed_actions_{period}"] = packed.actions
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """The inverse of `export`. Arrays that do not fit together raise KeyError or ValueError."""
        for name in arrays:
            kind, _, period = name.partition("_")
            if kind == "states":
                values, actions = arrays[f"values_{period}"], arrays[f"actions_{period}"]
                keys = self.keys.encode([*arrays[name]], self.keys.state, values.shape)
                order = keys.argsort()
                self.tables[int(period)] = ValueTable(keys[order], values[order], actions[:, order])
            elif kind == "bitmap":
                states = KeySet.of_bitmap(*arrays[name])
                values, actions = (arrays[f"packed_{x}_{period}"] for x in ("values", "actions"))
                shapes = (states.size,), (len(self.problem.actions), states.size)
                if (values.shape, actions.shape) != shapes:
                    raise ValueError("a table does not fit its states")
                positions, fields = arrays[f"layout_{period}"].T
                code = Keys(
                    self.problem, [positions[fields == n].tolist() for n in np.unique(fields)]
                )
                self.packed[int(period)] = PackedTable(code, states, values, actions)
