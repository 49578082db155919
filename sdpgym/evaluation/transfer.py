"""Playing a policy on a problem that is related to the one that it was made for.

An env's numbers mean something only for their own problem. A graph's action is a share of a range,
and nodes, named states and named actions are numbered. So observations are put into the terms of
the policy's own problem, the `source`, and its actions into those of the played one, the `target`.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Protocol

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns, spread
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem, Variable
from sdpgym.model.tabulated import Tabulated

_ROUNDING = 1e-5
_MOST_ACTIONS_TO_LIST = 1_000_000


class Transfer(Protocol):
    """A translation between two problems. Where there is none, it raises the reason."""

    def observations(self, seen: Array) -> Array:
        """The target's observations as the source would give them."""

    def actions(self, chosen: Columns, seen: Array) -> tuple[Array, Array]:
        """The source's actions as the target's, and which had to be cut back to its range.

        Args:
            chosen: The actions as columns.
            seen: The target's observations for which they were chosen.
        """


def transfer(source: Problem, target: Problem) -> Transfer | None:
    """The translation from one problem to another, or None if their numbers mean the same."""
    if source is target:
        return None
    if isinstance(source, PolicyGraph) and isinstance(target, PolicyGraph):
        return None if source.fingerprint == target.fingerprint else _GraphTransfer(source, target)
    if isinstance(source, DynamicProgram) and isinstance(target, DynamicProgram):
        return _DiscreteTransfer(source, target)
    _check_names("observations", _names(source.features), _names(target.features), ordered=True)
    if (source.continuous, source.actions) != (target.continuous, target.actions):
        raise SdpgymError("The actions have other names or ranges.")
    _check_horizon(source, target)
    return None


def _names(variables: Sequence[Variable]) -> list[str]:
    return [variable.name for variable in variables]


def _check_names(what: str, own: Sequence[Any], given: Sequence[Any], ordered: bool) -> None:
    if set(own) != set(given) or (ordered and [*own] != [*given]):
        raise SdpgymError(f"Its {what} are {[*own]!r:.100}, and these are {[*given]!r:.100}.")


def _check_horizon(source: Problem, target: Problem) -> None:
    if source.horizon and (target.horizon or math.inf) > source.horizon:
        raise SdpgymError(f"It has no decision beyond its {source.horizon} periods.")


class _GraphTransfer:
    """Matches states, random values and actions by name, and nodes by label or along a chain."""

    def __init__(self, source: PolicyGraph, target: PolicyGraph) -> None:
        self._source, self._target = source, target
        self._states = _places("states", source.states.names, target.states.names)
        self._randoms = _places("random values", source.randoms.names, target.randoms.names)
        self._models = _places("candidate models", source.models, target.models)
        self._parts = _places("actions", _names(source.actions), _names(target.actions)).argsort()
        self._nodes = _matching_nodes(source, target)
        if source.horizon and not target.horizon:
            _check_horizon(source, target)
        self._shifts = _depths(source)[self._nodes] - _depths(target)
        for node, own in zip(target.nodes, self._nodes, strict=True):
            if missing := set(source.nodes[own].randoms) - set(node.randoms):
                raise SdpgymError(f"At node {node.label!r} it must see the random {min(missing)}.")

    def observations(self, seen: Array) -> Array:
        source, here = self._source, self._target.read(seen)
        periods = seen[:, 0] + self._shifts[here.nodes] if source.horizon else 0
        translated = here._replace(
            nodes=np.where(here.nodes == END, END, self._nodes[here.nodes]),
            states=here.states[:, self._states],
            randoms=here.randoms[:, self._randoms],
            beliefs=here.beliefs[:, self._models],
        )
        observations = source.observe(periods, translated)
        states, understood = translated.states, source.read(observations).states
        for row, place in np.argwhere(_differ(states, understood))[:1]:
            raise SdpgymError(
                f"{source.states.names[place]} is {states[row, place]:g}, outside its bounds."
            )
        return observations

    def actions(self, chosen: Columns, seen: Array) -> tuple[Array, Array]:
        source, target, (given,) = self._source, self._target, chosen
        amounts = source.decode_action(given)
        size = amounts.shape[1]
        amounts = amounts[:, self._parts[:size]]
        actions = target.encode_action(amounts)
        actions[:, size:] = given[:, self._parts[size:]]  # the options' scores
        low, high = np.array([(part.low, part.high) for part in target.actions]).T[:, :size]
        return actions, np.asarray(_differ(amounts, amounts.clip(low, high)).any(axis=1))


def _differ(first: Array, second: Array) -> Array:
    return np.asarray(abs(first - second) > _ROUNDING * (1 + abs(first)))


def _places(what: str, own: Sequence[Any], given: Sequence[Any]) -> Array:
    """Where each of the source's names stands among the target's."""
    _check_names(what, own, given, ordered=False)
    places = {name: place for place, name in enumerate(given)}
    return np.array([places[name] for name in own], int)


def _matching_nodes(source: PolicyGraph, target: PolicyGraph) -> Array:
    """The source's node for each of the target's."""
    strange = [node.label for node in target.nodes if node.label not in source.numbers]
    if not strange:
        return np.array([source.numbers[node.label] for node in target.nodes])
    if not (_is_chain(source) and _is_chain(target) and target.horizon):
        raise SdpgymError(f"It has no node {strange[0]!r}.")
    _check_horizon(source, target)
    route = [int(source.root.children[0])]  # a cycle is gone round for as long as it takes
    while len(route) < len(target.nodes):
        route.append(int(source.nodes[route[-1]].transitions.children[0]))
    return np.array(route)


def _is_chain(graph: PolicyGraph) -> bool:
    ways = [graph.root, *(node.transitions for node in graph.nodes)]
    return all(len(transitions.children) <= 1 for transitions in ways)


def _depths(graph: PolicyGraph) -> Array:
    """The first period in which each node can be met."""
    depths = np.full(len(graph.nodes), len(graph.nodes))
    depths[graph.root.children] = 0
    for number, node in enumerate(graph.nodes):  # which are in breadth-first order
        children = node.transitions.children
        depths[children] = np.minimum(depths[children], depths[number] + 1)
    return depths


class _DiscreteTransfer:
    """Matches states and actions by what the user calls them. See `decode_state`."""

    def __init__(self, source: DynamicProgram, target: DynamicProgram) -> None:
        self._source, self._target = source, target
        own, given = _state_features(source), _state_features(target)
        _check_names("observations", _names(own), _names(given), ordered=True)
        _check_names("actions", _names(source.actions), _names(target.actions), ordered=True)
        _check_horizon(source, target)
        widths = [len(p.features) - bool(p.horizon) for p in (source, target)]
        self._coded_states = widths[0] != widths[1] or any(map(_codes_states, (source, target)))
        self._coded_actions = any(_overrides(p, "decode_action") for p in (source, target))
        plain = [
            *([] if self._coded_states else zip(own, given, strict=True)),
            *([] if self._coded_actions else zip(source.actions, target.actions, strict=True)),
        ]
        for first, second in plain:
            if (first.categorical or second.categorical) and first != second:
                raise SdpgymError(f"{first.name} is a label, and has another range.")

    def observations(self, seen: Array) -> Array:
        source, target = self._source, self._target
        if not self._coded_states:
            return seen[:, bool(target.horizon) and not source.horizon :]
        periods, states = target.read(seen)
        distinct, places = np.unique(np.transpose(states), axis=0, return_inverse=True)
        own = np.array([source.encode_state(target.decode_state(s)) for s in distinct.tolist()])
        return source.observe(int(periods.max()), list(own[places.ravel()].T))

    def actions(self, chosen: Columns, seen: Array) -> tuple[Array, Array]:
        asked = np.transpose(chosen)
        if self._coded_actions:
            distinct, places = np.unique(asked, axis=0, return_inverse=True)
            found = [self._encode(values) for values in distinct.tolist()]
            actions, cut = (np.array(column)[places.ravel()] for column in zip(*found, strict=True))
        else:
            actions = np.minimum(asked, [part.size - 1 for part in self._target.actions])
            cut = (actions != asked).any(axis=1)
            if self._source.actions != self._target.actions:
                self._check_effects(actions, seen)
        return (actions if actions.shape[1] > 1 else actions[:, 0]), cut

    def _encode(self, values: list[int]) -> tuple[Sequence[int], bool]:
        """The target's action of the same name. For a number that it lacks, the nearest."""
        label, target = self._source.decode_action(values), self._target
        fits = all(value < part.size for value, part in zip(values, target.actions, strict=True))
        if fits and target.decode_action(values) == label:
            return values, False
        if label in self._codes:
            return self._codes[label], False
        if not all(isinstance(one, Real) for one in (label, *self._codes)):
            raise SdpgymError(f"It chose the action {label!r}, which does not exist here.")
        return self._codes[min(self._codes, key=lambda one: abs(one - label))], True

    @cached_property
    def _codes(self) -> dict[Hashable, tuple[int, ...]]:
        sizes = [part.size for part in self._target.actions]
        if math.prod(sizes) > _MOST_ACTIONS_TO_LIST:
            raise SdpgymError("The actions are numbered otherwise, and are too many to match.")
        every = itertools.product(*map(range, sizes))
        return {self._target.decode_action(values): values for values in every}

    def _check_effects(self, actions: Array, seen: Array) -> None:
        """Actions count from 0, so another range may mean that `decide` shifts or scales them."""
        source, target = self._source, self._target
        if self._coded_states or _names(source.variables) != _names(target.variables):
            return
        periods, states = target.read(seen)
        usable = periods == periods.max()
        for column, variable in zip(states, source.variables, strict=True):
            usable &= (column >= variable.low) & (column <= variable.high)
        if not usable.any():
            return
        states, asked = [column[usable] for column in states], list(actions[usable].T)
        effects, comparable = [], np.ones(usable.sum(), bool)
        for problem in source, target:
            period = int(periods.max()) if problem.horizon else 0
            played = [spread(p, len(comparable)) for p in problem.repair(period, states, asked)]
            after = [spread(c, len(comparable)) for c in problem.decide(period, states, played)[0]]
            effects.append(np.array(after[: len(states)]))
            comparable &= (np.array(played) == asked).all(axis=0)
        limits = np.array([[(v.low, v.high) for v in p.variables] for p in (source, target)])
        # A variable that stands at a limit which the two do not share may have been cut off there.
        limits = np.where(limits[0] == limits[1], np.nan, limits)
        cut_off = (np.array(effects)[..., None] == limits[:, :, None, :]).any(axis=(0, 3))
        if ((effects[0] != effects[1]) & ~cut_off & comparable).any():
            raise SdpgymError(
                "The actions have another range, and the same number has another effect. If the "
                "problem is yours, write decode_action to say what each number stands for."
            )


def _state_features(problem: DynamicProgram) -> list[Variable]:
    """The features without the period, and without the mark of a listed model's end."""
    features = problem.features[bool(problem.horizon) :]
    return [f for f in features if not (isinstance(problem, Tabulated) and f.name == "ended")]


def _codes_states(problem: DynamicProgram) -> bool:
    """Whether an observation holds numbers that stand for the user's own names of states."""
    if isinstance(problem, Tabulated):
        return any(feature.categorical for feature in _state_features(problem))
    return _overrides(problem, "decode_state") and not _overrides(problem, "observe")


def _overrides(problem: DynamicProgram, method: str) -> bool:
    return getattr(type(problem), method) is not getattr(DynamicProgram, method)
