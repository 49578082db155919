"""A user's own plug-ins, wrapped so that a faulty answer gives a clear error."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from sdpgym.checking import check_function
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array
from sdpgym.model.graph.stage import numbers
from sdpgym_agents.sddp.plugins.protocols import Plugins, TrainingState, TrialPoints
from sdpgym_agents.sddp.plugins.selection import level_one
from sdpgym_agents.sddp.subproblems import Duals, SubproblemBatch


class OwnPlugins:
    """The plug-ins among an agent's options, which `SDDP` explains."""

    def __init__(
        self, stopping: Any, sampling: Any, forward: Any, duality: Any, selection: Any
    ) -> None:
        stopping = [stopping] if callable(stopping) else stopping
        self.stopping = [_wrapped("A stopping rule", r, "training", _stopping) for r in stopping]
        self._given = {
            "sampling": _wrapped("sampling", sampling, "step, shape, rng", _sampling),
            "forward_pass": _wrapped("forward_pass", forward, "training", _forward_pass),
            "duality": _wrapped("duality", duality, "batch", _duality),
        }
        own = _wrapped("selection", selection, "cuts, points, highest", _selection)
        self.cut_selection = own or (level_one if selection else None)
        self.stored = dict.fromkeys(self._given) | {"stopping": [], "selection": bool(selection)}
        """The options for a stored policy. It holds no code, so it trains on with the preset."""
        if duality is not None:
            self.stored["duality"] = "own"  # but its cuts stay unproven

    def in_place_of(self, preset: Plugins) -> Plugins:
        """The preset, with these where they were given."""
        plugins = preset._replace(**{name: own for name, own in self._given.items() if own})
        return plugins._replace(valid_cuts=False) if self.stored["duality"] else plugins


def _wrapped(name: str, own: Any, arguments: str, wrapper: Any) -> Any:
    if not callable(own):
        return None
    check_function(name, own, arguments)
    return partial(wrapper, own)


def _array(what: str, given: Any, shape: tuple[int, ...]) -> Array:
    found = np.array(numbers(what, given), float, order="C", ndmin=len(shape))
    if found.shape != shape or not np.isfinite(found).all():
        raise SdpgymError(f"{what} must be finite numbers of shape {shape}, not {given!r:.60}.")
    return found


def _sampling(own: Any, step: int, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    drawn = _array("A sampling scheme's answer", own(step, shape, rng), shape)
    if ((drawn < 0) | (drawn > 1)).any():
        raise SdpgymError("A sampling scheme must give numbers from 0 to 1.")
    return drawn.clip(2.0**-53, 1 - 1e-12)


def _forward_pass(own: Any, training: TrainingState) -> Iterator[TrialPoints]:
    """The trial points of a forward pass, with the prior for beliefs that it leaves out."""
    graph, given = training.graph, own(training)
    for points in given if isinstance(given, Iterable) else [given]:
        if not isinstance(points, TrialPoints) or points.node not in range(len(graph.nodes)):
            raise SdpgymError(
                "A forward pass must return a list of TrialPoints(node, states), each with the "
                f"position of a node, from 0 to {len(graph.nodes) - 1}. It gave {points!r:.60}."
            )
        count, saddle = len(np.atleast_2d(points.states)), training.value_function.saddle
        states = _array("The states of TrialPoints", points.states, (count, len(graph.initial)))
        beliefs = np.tile(saddle.start, (count, 1))
        if graph.has_objective_states or (saddle.size and np.size(points.beliefs)):
            beliefs = _array("The beliefs of TrialPoints", points.beliefs, beliefs.shape)
        if fault := saddle.fault(int(points.node), beliefs):
            raise SdpgymError(f"Each row of the beliefs of TrialPoints must be {fault}.")
        if count:
            yield TrialPoints(int(points.node), states, beliefs)


def _duality(own: Any, batch: SubproblemBatch) -> Duals:
    if not isinstance(given := own(batch), tuple) or len(given) < 2:
        raise SdpgymError("A duality handler must return Duals(values, slopes).")
    values = _array("A duality handler's values", given[0], batch.states.shape[:1])
    return Duals(values, _array("A duality handler's slopes", given[1], batch.states.shape))


def _selection(own: Any, cuts: Array, points: Array, highest: Array) -> Array:
    kept = np.array(own(cuts.copy(), points.copy(), highest.copy()))
    if kept.shape != cuts.shape[:1] or kept.dtype != bool or not kept.any():
        raise SdpgymError("A cut selection must give True or False for each cut, and keep one.")
    return kept


def _stopping(own: Any, training: TrainingState) -> str | None:
    if (reason := own(training)) and not isinstance(reason, str):
        raise SdpgymError(f"A stopping rule must return None or a text, not {reason!r:.60}.")
    return reason or None
