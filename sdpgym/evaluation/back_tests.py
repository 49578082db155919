"""Playing any policy along a user's own scenarios, in place of the env's draws."""

import copy
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sdpgym.envs import streams
from sdpgym.envs.batch import Batch
from sdpgym.envs.spaces import action_codec
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.players import ListedStates, Player
from sdpgym.evaluation.scenarios import (
    GraphScenarios,
    as_paths,
    by_name,
    check_given,
    check_length,
    naming_the_step,
)
from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import Chance, DynamicProgram, whole
from sdpgym.model.graph.nodes import END
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates, by_node
from sdpgym.model.noise import Distribution

_log = logging.getLogger("sdpgym")


class BackTest(NamedTuple):
    """What a policy paid along the scenarios."""

    totals: Array
    """Shape (parts, scenarios), in the problem's sense."""
    seeds: Array
    steps: int
    repairs: int


def back_test(player: Player, scenarios: Any, seed: int) -> BackTest:
    """Play each scenario, with the env's own rules for actions and costs.

    Args:
        player: The policy and the problem.
        scenarios: As `sdpgym.evaluate` takes them.
        seed: Chooses whatever the scenarios leave to chance.
    """
    problem = player.problem
    replay: _GraphReplay | _DiscreteReplay
    if isinstance(problem, PolicyGraph):
        replay = _GraphReplay(problem, scenarios)
    elif isinstance(problem, DynamicProgram):
        replay = _DiscreteReplay(problem, scenarios)
    else:
        raise SdpgymError("Only a policy graph or a dynamic program can play given scenarios.")
    count = len(replay.weights)
    seeds = streams.episode_seeds("test", seed, count)
    totals, steps, repairs = np.zeros((len(problem.parts), count)), 0, 0
    # A function that may keep a memory finishes each scenario before it sees the next.
    for rows in np.arange(count).reshape((count, 1) if player.plays_in_turn else (1, count)):
        for step, playing, parts, repaired in _play(player, replay, rows, seeds[rows]):
            for total, name in zip(totals, problem.parts, strict=True):
                total[playing] += replay.weights[playing, step] * parts.get(name, 0.0)
            steps, repairs = steps + len(playing), repairs + int(repaired.sum())
    return BackTest(totals, seeds, steps, repairs)


def _play(
    player: Player, replay: "_GraphReplay | _DiscreteReplay", numbers: Array, seeds: Array
) -> Iterator[tuple[int, Array, dict[str, Column], Array]]:
    """For each step: the scenarios that played it, their parts, and which had to be repaired."""
    problem, codec = player.problem, action_codec(player.problem)
    keys = streams.episode_key(streams.seed_key(seeds), 0 * seeds)
    drawn, state, ended = Batch(problem, seeds).state, None, np.zeros(len(seeds), bool)
    player.begin(numbers)
    for step in range(replay.steps):
        state, playing = replay.arrive(step, state, drawn, ended, numbers)
        if not playing.any():
            return
        rows, period = np.flatnonzero(playing), step if problem.horizon else 0
        uniforms = streams.batch_uniforms(keys[rows], step + 1, problem.draws)
        noise = replay.noise(step, numbers[rows], uniforms)
        with naming_the_step(step):
            actions = player.act(ListedStates(problem, period, state), playing)
            chosen = select(codec.many(actions, len(seeds)), rows)
            after, parts, repaired, done = replay.step(period, select(state, rows), chosen, noise)
        if not parts.keys() <= set(problem.parts):
            raise problem.undeclared(parts)
        drawn = [
            old.astype(np.result_type(old, new)) for old, new in zip(state, after, strict=True)
        ]
        for column, new in zip(drawn, after, strict=True):
            column[rows] = new
        ended[rows] = done
        yield step, numbers[rows], parts, repaired | player.cut_back[rows]


class _GraphReplay:
    """A policy graph's own steps, after each of which the scenarios overrule what was drawn."""

    def __init__(self, graph: PolicyGraph, scenarios: Any) -> None:
        self._graph, self._scenarios = graph, GraphScenarios(graph, scenarios)
        self.weights, self.steps = self._scenarios.weights, self._scenarios.steps
        self.step = graph.step
        self._cut_off: set[str] = set()

    def arrive(
        self, step: int, before: Columns | None, drawn: Columns, ended: Array, numbers: Array
    ) -> tuple[Columns, Array]:
        earlier = None if before is None else NodeStates(*before)
        here = self._scenarios.arrive(step, earlier, NodeStates(*drawn), numbers)
        for number, rows in by_node(here.nodes):
            self._warn_of_range(number, here.some(rows))
        return here, here.nodes != END

    def noise(self, step: int, numbers: Array, uniforms: Any) -> Any:
        return uniforms

    def _warn_of_range(self, number: int, here: NodeStates) -> None:
        """An action's range comes from the model's own outcomes, and a scenario may widen it."""
        node = self._graph.nodes[number]
        (places, columns), program = node.template.acting, node.template.program
        parameters = node.parameters(here.randoms)
        low, high = (
            x.take(columns).at_each(parameters, here.states) for x in (program.low, program.high)
        )
        for place, least, most in zip(places, low.min(axis=0), high.max(axis=0), strict=True):
            part = self._graph.actions[place]
            if (least < part.low or most > part.high) and part.name not in self._cut_off:
                self._cut_off.add(part.name)
                _log.warning(
                    "The scenarios let %s go beyond %g to %g, which is all that an action can ask "
                    "for. Give it wider bounds, and state its random limit with require().",
                    *(part.name, part.low, part.high),
                )


class _Given(Distribution):
    """The noise of a chance step that is handed its outcome in place of a uniform number."""

    def quantile(self, level: Column) -> Column:
        return np.asarray(level, np.int64 if self.array.dtype.kind in "iub" else float)


class _DiscreteReplay:
    """A dynamic program whose chance steps take their outcomes from the scenarios."""

    def __init__(self, problem: DynamicProgram, scenarios: Any) -> None:
        laws = [chance.noise for chances in problem.schedule for chance in chances]
        if not laws or not all(
            isinstance(law, Distribution) and law.array.dtype.kind in "iubf" and law.array.ndim == 1
            for law in laws
        ):
            raise SdpgymError(
                f"The outcomes of {problem.name} are not numbers that are independent of its "
                "state, so scenarios cannot stand for them. Evaluate the policy on a second "
                "problem whose noise is the record."
            )
        given = by_name(scenarios, "the outcomes")
        if len(given) != 1:
            raise SdpgymError(
                f"The chance steps of {problem.name} have no names. Give one array, not {[*given]}."
            )
        ((self._name, values),), width = given.items(), max(map(len, problem.schedule))
        values = as_paths(self._name, values, (width,) * (width > 1))
        count, self.steps = values.shape[:2]
        check_length(self.steps, problem.horizon)
        self._values = values.reshape(count, self.steps, width)
        self._problem = copy.copy(problem)
        self._problem.schedule = [[*map(_given, chances)] for chances in problem.schedule]
        weights = [*map(problem.criterion.weight, range(self.steps))]
        average = isinstance(problem.criterion, Average)
        self.weights = np.broadcast_to(1 / self.steps if average else weights, (count, self.steps))

    def arrive(
        self, step: int, before: Columns | None, drawn: Columns, ended: Array, numbers: Array
    ) -> tuple[Columns, Array]:
        return drawn, ~ended

    def noise(self, step: int, numbers: Array, uniforms: Any) -> Any:
        noise = np.array(uniforms)
        for place, chance in enumerate(
            self._problem.schedule[step if self._problem.horizon else 0]
        ):
            noise[place] = values = self._values[numbers, step, place]
            check_given(self._name, step, numbers, values)
            if (wrong := chance.noise.quantile(values) != values).any():  # type: ignore[call-arg]
                raise SdpgymError(
                    f"Scenario {numbers[wrong][0]} has {values[wrong][0]:g} in step {step}, but "
                    f"the outcomes of {self._problem.name} are whole numbers. Round them."
                )
        return noise

    def step(self, period: int, state: Columns, action: Columns, noise: Columns) -> Any:
        problem = self._problem
        try:
            after, *rest = problem.step(period, state, action, noise)
            whole(np.transpose([spread(x, len(state[0])) for x in after]), problem.variables)
        except (IndexError, SdpgymError) as error:
            raise SdpgymError(
                f"The scenarios take {problem.name} beyond what it can hold: "
                f"{str(error).rstrip('.')}. Evaluate on a problem whose noise covers their values."
            ) from error
        return after, *rest


def _given(chance: Chance) -> Chance:
    assert isinstance(chance.noise, Distribution)
    return Chance(_Given(chance.noise.values, chance.noise.probabilities), chance.effect, chance.on)
