"""The figures of one bowser instance, and the rules that they must keep."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any

from pydantic import Field

from sdpgym.checking import Count, NonNegative, PositiveCount, check
from sdpgym.errors import SdpgymError, unknown

Nodes = Annotated[PositiveCount, Field(le=2000)]  # distances are held as a square table


@dataclass(frozen=True, kw_only=True)
class Site:
    """A directed graph with the cistern at node 0, a bowser, and the assets that it serves."""

    periods: PositiveCount
    nodes: Nodes
    bowser_capacity: Count
    bowser_initial: Count = 0
    """Without effect, since the bowser starts at the cistern and fills there."""
    refuel_step: PositiveCount = 1
    tank_capacity: Annotated[list[Count], Field(min_length=1)]
    tank_initial: list[Count]
    consumption_mean: list[list[NonNegative]]
    """By asset, then period."""
    consumption_max: Count
    penalty: NonNegative
    arcs: list[tuple[Count, Count, NonNegative]]
    """From, to, length."""
    asset_nodes: list[list[Count]] | None = None
    """By period, then asset."""
    asset_node_pairs: list[list[tuple[Count, Count]]] | None = None
    """By period, then asset."""

    @property
    def assets(self) -> int:
        """How many assets there are."""
        return len(self.tank_capacity)

    @classmethod
    def of(cls, figures: object) -> "Site":
        """A site from the keys of an instance file."""
        if not isinstance(figures, Mapping):
            raise SdpgymError("An instance is a JSON object with periods, nodes, arcs and so on.")
        known = {field.name: field for field in fields(cls)}
        for key in figures:
            if key not in known:
                raise unknown("key", key, known)
        missing = [k for k, field in known.items() if field.default is MISSING and k not in figures]
        if missing:
            raise SdpgymError(f"The instance lacks {', '.join(missing)}.")
        return cls(**{key: check(key, value, known[key].type) for key, value in figures.items()})

    def __post_init__(self) -> None:
        self._check_tanks()
        self._check_arcs()
        if self.asset_nodes is None and self.asset_node_pairs is None:
            raise SdpgymError("The instance lacks asset_nodes or asset_node_pairs.")
        self._check_places("asset_nodes", self.asset_nodes)
        self._check_places("asset_node_pairs", self.asset_node_pairs)

    def _check_tanks(self) -> None:
        _check_length("tank_initial", self.tank_initial, self.assets, "asset")
        _check_length("consumption_mean", self.consumption_mean, self.assets, "asset")
        for asset, means in enumerate(self.consumption_mean):
            _check_length(f"consumption_mean[{asset}]", means, self.periods, "period")
            if self.tank_initial[asset] > self.tank_capacity[asset]:
                raise SdpgymError(
                    f"tank_initial[{asset}] is {self.tank_initial[asset]}, more than the tank's "
                    f"capacity of {self.tank_capacity[asset]}."
                )
        if self.bowser_initial > self.bowser_capacity:
            raise SdpgymError("bowser_initial is more than bowser_capacity.")

    def _check_arcs(self) -> None:
        seen = set()
        for index, (origin, target, _) in enumerate(self.arcs):
            self._check_node(f"arcs[{index}]", max(origin, target))
            if (origin, target) in seen:
                raise SdpgymError(f"The arc from {origin} to {target} is given twice. Keep one.")
            seen.add((origin, target))
        if stuck := set(range(self.nodes)) - {origin for origin, _ in seen}:
            node = min(stuck)
            raise SdpgymError(
                f"Node {node} is a dead end: no arc leaves it. "
                f"Add one, or the loop [{node}, {node}, 0] to let the bowser wait there."
            )

    def _check_places(self, key: str, places: Sequence[Sequence[Any]] | None) -> None:
        if places is None:
            return
        _check_length(key, places, self.periods, "period")
        for period, row in enumerate(places):
            _check_length(f"{key}[{period}]", row, self.assets, "asset")
            for asset, place in enumerate(row):
                node = max(place) if isinstance(place, tuple) else place
                self._check_node(f"{key}[{period}][{asset}]", node)

    def _check_node(self, where: str, node: int) -> None:
        if node >= self.nodes:
            raise SdpgymError(f"{where} names node {node}, but nodes are 0 to {self.nodes - 1}.")


def _check_length(key: str, entries: Sequence[object], expected: int, each: str) -> None:
    if len(entries) != expected:
        raise SdpgymError(
            f"{key} has {len(entries)} entries; it needs {expected}, one for each {each}."
        )
