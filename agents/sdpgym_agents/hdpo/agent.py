"""The `hdpo` agent."""

import itertools
import math
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.agent.training import Run
from sdpgym.checking import Positive, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array, Columns
from sdpgym.model.criteria import Average
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import act_by_period
from sdpgym_agents.hdpo.columns import NoGradientError
from sdpgym_agents.hdpo.inputs import StateInputs
from sdpgym_agents.hdpo.relaxation import why_no_gradient
from sdpgym_agents.neural.base import NetworkAgent, Widths, nearest_limit
from sdpgym_agents.neural.network import ReluNetwork, Standardisation
from sdpgym_agents.neural.simulation import (
    Chooser,
    CountingSimulator,
    episode_costs,
    training_seeds,
)

_JUDGED_EVERY = 50
_JUDGING_SHARE = 0.3  # of the env steps since the last judging; they are far cheaper ones
_TRAINING_SHARE = 0.93  # of the seconds or steps; the rest is for the last judging
_NEGLIGIBLE, _LONGEST = 0.01, 256
_RESTART = 0.1
_PULL = 0.1
_ROUNDED = 0.5  # so that the network also learns what to do in the states that rounding leads to
_LEAST_RATE, _LEAST_SOFTNESS = 0.01, 0.1


class HDPO(NetworkAgent):
    """Hindsight differentiable policy optimisation (Alvo, Russo and Kanoria 2023).

    It treats amounts as real numbers, plays a network's policy along fixed paths of noise through
    the problem's own functions, and follows the gradient of the cost. Amounts are rounded when the
    policy acts. An iteration is one gradient step, and `learn` without a limit makes 1,000. The
    agent acts by the network that did best on tuning episodes, which are played every 50 steps.

    Args:
        problem: A dynamic program whose actions are amounts, and whose cost and next state change
            continuously with them.
        seed: Seeds the weights, the paths of noise and the tuning episodes.
        threads: How many threads torch may use.
        paths: How many paths a gradient step is taken on.
        periods: The length of a path under an endless horizon. For an average only the last quarter
            is scored, so the rest must be longer than an order's effects last. The default is then
            8 periods, and 3 more for each variable of the state. Under a discount a path goes on by
            default until the discount leaves 1%, or for 256 periods. A finite horizon is played
            whole.
        learning_rate: Adam's first step size, which falls over each call's budget.
        net_arch: The width of each hidden layer.
    """

    name = "hdpo"
    problem: DynamicProgram
    _default_iterations = 1000

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: PositiveCount = 1,
        paths: Annotated[PositiveCount, Field(ge=2)] = 512,
        periods: Annotated[PositiveCount, Field(ge=2)] | None = None,
        learning_rate: Positive = 1e-2,
        net_arch: Widths = [64, 64],  # noqa: B006  # never changed
    ) -> None:
        super().__init__(problem, seed=seed)
        self._paths, self._rate, self._hidden = paths, learning_rate, net_arch
        self._weights, self._code = _path_weights(self.problem, periods), StateInputs(self.problem)
        self._begin(threads)

    @classmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        return why_no_gradient(problem)

    def _constant(self, action: Array) -> ReluNetwork:
        return ReluNetwork.constant(self._code.size, self._hidden, action)

    def _chooser(self, network: ReluNetwork, simulator: CountingSimulator | None = None) -> Chooser:
        def choose(period: int, state: Columns, _: Array) -> Columns:
            asked = np.rint(network(self._code.of(period, state))).clip(0, 2**53).astype(np.int64)
            return self.problem.repair(period, state, [*asked.T])

        return choose

    def _act(self, observations: Array) -> Array:
        return act_by_period(self.problem, observations, self._chooser(self._best))

    def _train(self, simulator: CountingSimulator, first_action: Array) -> str:
        from sdpgym_agents.hdpo.unrolling import continued, unrolled_cost  # these load torch
        from sdpgym_agents.neural.descent import Descent, tensor

        problem, run, paths, weights = self.problem, simulator.run, self._paths, self._weights
        rng = np.random.default_rng([self.seed, run.iterations_before + run.iterations])
        amounts = Standardisation(first_action.astype(float), np.maximum(first_action / 2, 1))
        descent = Descent(self._latest, self._usual_inputs(simulator, amounts, rng), amounts, rng)
        state = simulator.start(training_seeds(self.seed, paths, rng))
        for step in itertools.count(1):
            simulator.spend(paths * len(weights))
            left = (1 + math.cos(math.pi * _share_done(run, 0)[0])) / 2
            noise = _stratified(len(weights), problem.draws, paths, rng)
            softness = max(left, _LEAST_SOFTNESS) * amounts.scale / 4
            try:
                cost, excess, state = unrolled_cost(
                    problem, descent, state, noise, weights, softness, rounded=_ROUNDED
                )
            except NoGradientError as error:  # in a period that the objection did not reach
                raise SdpgymError(f"{problem.name} has no gradient: {error}. Use dcl.") from None
            # An amount far outside its range has no gradient, so at first it is pulled back.
            pull = _PULL * left**2 * abs(cost.item()) * (excess / tensor(amounts.scale)).sum()
            descent.step(cost + pull, self._rate * max(left, _LEAST_RATE))
            self._advance(descent.network())
            # An average's paths mostly go on, so that no periods are spent on leaving the start.
            starts = simulator.start(training_seeds(self.seed, paths, rng))
            goes_on = isinstance(problem.criterion, Average)
            state = continued(state, starts, rng.random(paths) < _RESTART) if goes_on else starts
            done, limit = _share_done(run, 1)
            if done >= 1 or step % _JUDGED_EVERY == 0:
                since = min(step, _JUDGED_EVERY) * paths * len(weights)
                self._judge(simulator, int(_JUDGING_SHARE * since))
            run.record(self._value)
            if done >= 1:
                break
        return limit

    def _usual_inputs(
        self, simulator: CountingSimulator, amounts: Standardisation, rng: np.random.Generator
    ) -> Standardisation:
        """How the inputs vary along paths whose actions are drawn around the first one."""
        seen = []

        def choose(period: int, state: Columns, rows: Array) -> Columns:
            seen.append(self._code.of(period, state))
            drawn = rng.normal(*amounts, (len(rows), len(amounts.mean)))
            return [*np.rint(drawn).clip(min=0).astype(np.int64).T]

        episode_costs(simulator, choose, training_seeds(self.seed, self._paths, rng), self._weights)
        return self._code.standardisation(np.concatenate(seen))


def _path_weights(problem: DynamicProgram, periods: int | None) -> Array:
    """What each period of a path counts for."""
    criterion = problem.criterion
    if isinstance(criterion, Average):
        periods = periods or 8 + 3 * len(problem.variables)
        scored = math.ceil(periods / 4)
        return np.asarray((np.arange(periods) >= periods - scored) / scored)
    if problem.horizon:
        periods = problem.horizon
    elif periods is None:
        periods = min(math.ceil(math.log(_NEGLIGIBLE, criterion.discount)), _LONGEST)
    return np.array([criterion.weight(period) for period in range(periods)])


def _stratified(periods: int, draws: int, paths: int, rng: np.random.Generator) -> Array:
    """Uniform numbers of which each chance step has one in each of `paths` equal intervals."""
    intervals = rng.permuted(np.broadcast_to(np.arange(paths), (periods, draws, paths)), axis=2)
    return np.asarray((intervals + rng.uniform(1e-9, 1 - 1e-9, intervals.shape)) / paths)


def _share_done(run: Run, ahead: int) -> tuple[float, str]:
    """How much of its training a call has done, from 0 to 1, and by which limit."""
    share, limit = nearest_limit(run)
    iterations = (run.iterations + ahead) / run.max_iterations if run.max_iterations else 0.0
    done, limit = max((share / _TRAINING_SHARE, limit), (iterations, "iterations"))
    return min(done, 1), limit
