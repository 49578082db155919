"""The result of a simulation: its arrays, its table and its plots."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from sdpgym.checking import Share, check
from sdpgym.errors import SdpgymError, unknown
from sdpgym.model.columns import Array
from sdpgym.model.graph.expressions import indexed_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("episode", "step", "node")
_MOST_PANELS = 24


class NamedArrays(Mapping[str, Array]):
    """Arrays by name, each of which is worked out when it is first asked for.

    Args:
        kind: What a name stands for, in the error for one that is unknown.
        names: The names.
        compute: Gives the array of a name.
    """

    def __init__(self, kind: str, names: Iterable[str], compute: Callable[[str], Array]) -> None:
        self._kind, self._compute = kind, compute
        self._arrays: dict[str, Array | None] = dict.fromkeys(names)

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:
            advice = "" if self else " Name one with stage.require(..., name=)."
            raise _UnknownNameError(f"{unknown(self._kind, name, self._arrays)}{advice}")
        if (array := self._arrays[name]) is None:
            array = self._arrays[name] = self._compute(name)
        return array

    def __contains__(self, name: object) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<arrays named {list(self)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # a copy holds the arrays, and not the solvers behind them


class _UnknownNameError(SdpgymError, KeyError):
    """A `KeyError` too, as a mapping's `get` expects."""

    __str__ = SdpgymError.__str__


@dataclass(frozen=True, eq=False)
class Simulation:
    """Paths of a policy. Indexing by a name gives an array of shape (episodes, steps, ...).

    The names are the model's variables, random values and options. A state's is its outgoing
    value. Where a node lacks the name, or has fewer entries under it than another
    node, or an episode has stopped, the entry is NaN. The same holds in `duals` and `costs`.
    """

    scores: Array
    """Each episode's score, in the problem's sense and by its criterion."""
    nodes: Array
    """Shape (episodes, steps): the position in `problem.nodes`, or -1 once stopped."""
    values: Mapping[str, Array]
    """The variables, random values and options, by name."""
    duals: Mapping[str, Array] = field(default_factory=dict)
    """By a constraint's name, the rise in cost, or in profit, for each unit more on its right-hand
    side. It is in the money of its own step, and holds the step's option and integers fixed."""
    costs: Mapping[str, Array] = field(default_factory=dict)
    """By part, each step's undiscounted cost. As in an env, revenue is a negative cost."""
    labels: Sequence[Hashable] = field(default=(), repr=False)
    """The label of the node at each position that `nodes` can hold."""

    def __getitem__(self, name: str) -> Array:
        if name not in self.values:
            raise unknown("variable", name, self.values)
        return self.values[name]

    def table(self, *names: str) -> dict[str, Array]:
        """A tidy table as a dict of columns, which `pandas.DataFrame` and `polars.DataFrame` take.

        It has a row for each step that was played. The columns are `episode`, `step`, the label of
        the `node`, and one for each entry of each array: `stored[0]`, `dual:demand`, `cost:fuel`.

        Args:
            *names: The arrays or entries to include, named as those columns are. By default all.
        """
        episodes, steps = np.nonzero(self.nodes >= 0)
        labels = np.fromiter(self.labels, object)[self.nodes[episodes, steps]]
        table = dict(zip(_KEYS, (episodes, steps, labels), strict=True))
        for name in names or self._sources():
            table |= {key: paths[episodes, steps] for key, paths in self._entries(name).items()}
        return table

    def plot(
        self, *names: str, quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)
    ) -> "Figure":
        """Quantile bands over the steps, in a panel for each entry. Keep it with `savefig`.

        Args:
            *names: The arrays or entries to show, as `table` takes them.
            quantiles: The levels. The lowest and the highest bound the outer band, and so on
                inwards. One that is left in the middle is drawn as a line.
        """
        from sdpgym.evaluation.plots import quantile_bands  # loads matplotlib

        levels = sorted(check("quantiles", quantiles, Sequence[Share]))
        panels = {key: paths for name in names for key, paths in self._entries(name).items()}
        if not (levels and panels):
            raise SdpgymError(
                f"plot needs a quantile, and a name out of {list(self._sources())!r:.300}."
            )
        if len(panels) > _MOST_PANELS:
            raise SdpgymError(
                f"That would be {len(panels)} panels. Name at most {_MOST_PANELS} entries, as in "
                f"plot({next(iter(panels))!r})."
            )
        return quantile_bands(panels, levels)

    def _sources(self) -> dict[str, tuple[Mapping[str, Array], str]]:
        """By its name in a table, the mapping that holds each array and its key there."""
        return {
            **{f"variable:{k}" if k in _KEYS else k: (self.values, k) for k in self.values},
            **{f"dual:{name}": (self.duals, name) for name in self.duals},
            **{f"cost:{name}": (self.costs, name) for name in self.costs},
        }

    def _entries(self, name: str) -> dict[str, Array]:
        """The entries of an array, or the one that is named, each of shape (episodes, steps)."""
        sources, asked = self._sources(), check("name", name, str)
        prefixes = "", "variable:", "dual:", "cost:"  # which may be left out where that is clear
        for base in asked, asked.rpartition("[")[0]:
            for prefix in (prefix for prefix in prefixes if prefix + base in sources):
                arrays, key = sources[prefix + base]
                keys = indexed_names(prefix + base, arrays[key].shape[2:])
                flat = arrays[key].reshape(*self.nodes.shape, len(keys))
                entries = dict(zip(keys, np.moveaxis(flat, 2, 0), strict=True))
                if base == asked:
                    return entries
                entry = prefix + base + asked[len(base) :].replace(" ", "")
                if entry not in entries:
                    raise SdpgymError(f"There is no {asked}: {base} has {keys[0]} to {keys[-1]}.")
                return {entry: entries[entry]}
        raise unknown("name", name, sources)
