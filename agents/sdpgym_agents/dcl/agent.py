"""The `dcl` agent."""

import math
from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.agent.training import Run
from sdpgym.checking import Positive, PositiveCount, Seed, checked
from sdpgym.model.columns import Array, Columns
from sdpgym.model.criteria import Discounted
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.dcl.labelling import LABELS_A_WALK, Effort, Labels, joined, walk
from sdpgym_agents.dcl.policy import CachedPolicy, PolicyLayout
from sdpgym_agents.discrete import act_by_period
from sdpgym_agents.neural.base import NetworkAgent, Widths, nearest_limit
from sdpgym_agents.neural.network import ReluNetwork
from sdpgym_agents.neural.simulation import Chooser, CountingSimulator, training_seeds

_SHALLOWEST, _DEEPEST, _NEGLIGIBLE = 16, 200, 0.05
_MOST_GROWTH = 16
_STATES_AN_INPUT, _FEWEST_STATES, _MOST_STATES = 32, 1500, 6000
_FEW_WALKS, _MOST_WALKS = 64, 512
_EPOCHS, _FEWEST_UPDATES = 40, 100  # a mere handful of states gets fewer
_LABELLING_SHARE = {"seconds": 0.75, "steps": 0.8}  # of what is left when a generation begins
_FITTING_SHARE = 0.6  # of the seconds that are left after labelling
_JUDGING_SHARE = 0.1  # of labelling's steps, for each of the two networks


class DCL(NetworkAgent):
    """Deep Controlled Learning (Temizoz et al. 2025): policy iteration with a network as policy.

    A generation visits states, finds the best action in each by rollouts of the present policy,
    and fits the network to those actions. It needs a simulator that can be set to any state, but
    no probabilities. An iteration is one generation, and `learn` without a limit makes ten. The
    agent acts by the generation that did best on tuning episodes.

    Args:
        problem: Any problem whose actions are whole numbers.
        seed: Seeds the weights, the rollouts and the training and tuning episodes.
        threads: How many threads torch may use for fitting.
        states: How many states the first generation labels. By default 32 for each of the
            network's inputs, but from 1,500 to 6,000.
        rollouts: How many rollouts it spends on a state, over all of that state's actions.
        growth: The factor by which both grow in each generation, up to 16 times their first size.
        actions: The most actions that are tried in a state. If there are more, those near the
            present policy's are preferred.
        depth: The most periods in a rollout. By default the first generation has 16 and 2 more for
            each entry of an observation, or up to 200 until an endless horizon's discount leaves
            5%. That grows as `states` does until rollouts reach the end of a finite horizon, and
            to twice its size under an endless one.
        learning_rate: Adam's first step size in each generation.
        net_arch: The width of each hidden layer.
    """

    name = "dcl"
    access = "simulator"
    _default_iterations = 10

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        states: PositiveCount | None = None,
        rollouts: PositiveCount = 100,
        growth: Annotated[Positive, Field(ge=1)] = 1.2,
        actions: Annotated[PositiveCount, Field(ge=2, le=256)] = 12,
        depth: PositiveCount | None = None,
        learning_rate: Positive = 5e-3,
        net_arch: Widths = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        self._actions, self._rollouts, self._depth = actions, rollouts, depth
        self._rate, self._hidden = learning_rate, net_arch
        self._layout = PolicyLayout(CountingSimulator(problem))
        usual = min(max(_STATES_AN_INPUT * self._layout.code.size, _FEWEST_STATES), _MOST_STATES)
        self._states, self._growth = states or usual, growth
        self._begin(threads)

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return "it needs actions that are whole numbers" if problem.continuous else None

    def _constant(self, action: Array) -> ReluNetwork:
        layout = self._layout
        return ReluNetwork.constant(layout.code.size, self._hidden, layout.constant(action))

    def _chooser(self, network: ReluNetwork, simulator: CountingSimulator) -> Chooser:
        policy = CachedPolicy(network, self._layout, simulator)
        return lambda period, state, _: policy(period, state)

    def _train(self, simulator: CountingSimulator, first_action: Array) -> str:
        from sdpgym_agents.dcl.fitting import BATCH_SIZE, fit  # loads torch

        run = simulator.run
        while not (reason := run.exhausted()):
            generation, steps = run.iterations_before + run.iterations, run.steps
            rng = np.random.default_rng([self.seed, generation])
            labels, reason = self._label(simulator, generation, rng)
            size = len(labels.errors)
            updates = max(_EPOCHS * size / BATCH_SIZE, min(size / 2, _FEWEST_UPDATES))
            progress = _progress(run, math.ceil(updates))
            self._advance(fit(self._latest, self._layout, labels, self._rate, progress, rng))
            self._judge(simulator, int(_JUDGING_SHARE * (run.steps - steps)))
            run.record(self._value)
            if reason:
                break
        return reason

    def _label(
        self, simulator: CountingSimulator, generation: int, rng: np.random.Generator
    ) -> tuple[Labels, str | None]:
        """A generation's labelled states, and the name of the limit if one left room for fewer."""
        rise = generation * math.log(self._growth)
        growth = math.exp(rise) if rise < math.log(_MOST_GROWTH) else _MOST_GROWTH
        depth = self._depth or _usual_depth(self.problem, growth)
        effort = Effort(self._actions, round(self._rollouts * growth), depth)
        run, states = simulator.run, round(self._states * growth)
        policy = CachedPolicy(self._latest, self._layout, simulator)
        first = used = nearest_limit(run)[0]
        batches: list[Labels] = []
        for batch in self._batches(policy, states, effort, rng):
            batches.append(batch)
            if sum(len(batch.errors) for batch in batches) >= states:
                break
            before, (used, limit) = used, nearest_limit(run)
            if 2 * used - before - first > _LABELLING_SHARE[limit] * (1 - first):
                return joined(batches), limit
        return joined(batches), None

    def _batches(
        self, policy: CachedPolicy, states: int, effort: Effort, rng: np.random.Generator
    ) -> Iterator[Labels]:
        """Labels without end, in batches between which a limit may stop the labelling.

        Under a finite horizon a batch has whole episodes, so that no period is left out.
        """
        run, horizon = policy.simulator.run, self.problem.horizon
        walks = math.ceil(states / (horizon or LABELS_A_WALK))
        if horizon and walks > _FEW_WALKS:  # smaller arrays would be slow
            walks = math.ceil(walks / 2)
        walks = min(walks, _MOST_WALKS)
        if run.max_steps:  # the first batch must fit, even if no rollout is cut short
            a_walk = (horizon or 1) * effort.rollouts * effort.depth
            walks = max(min(walks, (run.max_steps - run.steps) // (2 * a_walk)), 1)
        while True:
            steps = walk(policy, training_seeds(self.seed, walks, rng), effort, rng)
            yield from [joined([*steps])] if horizon else steps

    def _act(self, observations: Array) -> Array:
        problem, layout = self.problem, self._layout
        # In double precision, so that the size of a batch does not decide a close call.
        outputs = self._best(layout.code(observations, float))

        def choose(period: int, state: Columns, rows: Array) -> Columns:
            return layout.choose(outputs[rows], period, state)

        if isinstance(problem, DynamicProgram):
            return act_by_period(problem, observations, choose)
        action = layout.choose(outputs, 0, ())
        return np.column_stack(action) if len(action) > 1 else np.asarray(action[0])


def _usual_depth(problem: Problem, growth: float) -> int:
    """A generation's depth. A delay, such as a lead time, shows as entries of the observation."""
    criterion, depth = problem.criterion, _SHALLOWEST + 2 * len(problem.features)
    if problem.horizon:
        return (
            problem.horizon
            if growth >= _MOST_GROWTH
            else min(round(depth * growth), problem.horizon)
        )
    if isinstance(criterion, Discounted):
        depth = max(math.ceil(math.log(_NEGLIGIBLE, criterion.discount)), depth)
    return round(min(depth, _DEEPEST) * math.sqrt(math.sqrt(growth)))


def _progress(run: Run, steps: int) -> Iterator[float]:
    """The share of a fit that is done before each step. It ends in time for the judging."""
    began, allowed = run.seconds, max(_FITTING_SHARE * run.seconds_left, 1e-9)
    for step in range(steps):
        if (done := max(step / steps, (run.seconds - began) / allowed)) >= 1:
            return
        yield done
