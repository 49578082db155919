"""The `sddp` agent: options in, plug-ins chosen, results out. `algorithm` does the training."""

import copy
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, InstanceOf

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import NonNegative, PositiveCount, Real, Seed, check, checked
from sdpgym.errors import SdpgymError
from sdpgym.evaluation.episodes import Episodes, scored_seeds
from sdpgym.evaluation.regret import Judged
from sdpgym.evaluation.scenarios import GraphScenarios
from sdpgym.formats.files import PathLike
from sdpgym.lp.solver import Backend
from sdpgym.lp.workers import ALONE, DeadlineError, Workers
from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.failure import StageError
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates
from sdpgym.model.problem import Problem
from sdpgym_agents.graphs import Decisions, act_by_node, graph_of, not_convex, stratified
from sdpgym_agents.risk import describe
from sdpgym_agents.scenarios.discretisation import discretise
from sdpgym_agents.sddp import algorithm, results
from sdpgym_agents.sddp.analysis import values
from sdpgym_agents.sddp.analysis.simulation import Simulation, simulate, simulate_scenarios
from sdpgym_agents.sddp.bounds.bracket import POINTS, Bracket, check_keywords
from sdpgym_agents.sddp.bounds.estimate import Estimate, estimate, with_gap
from sdpgym_agents.sddp.cuts import files
from sdpgym_agents.sddp.cuts.saddles import no_saddle
from sdpgym_agents.sddp.cuts.value_function import ValueFunction
from sdpgym_agents.sddp.model import Model, compile_routines
from sdpgym_agents.sddp.plugins import protocols
from sdpgym_agents.sddp.plugins.checks import OwnPlugins
from sdpgym_agents.sddp.plugins.duality import benders
from sdpgym_agents.sddp.plugins.forward import SpreadPaths
from sdpgym_agents.sddp.plugins.protocols import Plugins, TrainingState
from sdpgym_agents.sddp.plugins.risk import NestedRisk, stage_measures
from sdpgym_agents.sddp.plugins.stopping import Stalling, Statistical
from sdpgym_agents.sddp.subproblems import exact
from sdpgym_agents.sddp.transforms.graphs import Forms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Rule = InstanceOf[protocols.StoppingRule]
_DEFAULT_SECONDS = 60
_GRACE_SECONDS = 0.7  # past the limit, in which the work in hand may still finish
_BRACKET_SHARE, _ESTIMATE_SHARE = 1 / 4, 1 / 6  # of a limit in seconds
_NO_SET_UP = "Training ended while the model was being set up, so the policy is myopic."
_UNPROVEN = "bound=%g binds or may do so, so the value may be no bound. Loosen it or leave it out."
_log = logging.getLogger("sdpgym")


class SDDP(Agent):
    """Stochastic dual dynamic programming, for policy graphs.

    Its value is a bound that no policy can beat. Without a limit or a rule of your own, training
    stops after a minute. `sdpgym_agents.plugins` states the plug-ins.

    Args:
        problem: A policy graph.
        seed: The seed of the sampled paths, and of a discretisation.
        threads: With a seed and a limit in iterations, the result is the same for any number.
        risk: A measure from `sdpgym_agents.risk`, or a list with one for each stage. With a
            `RiskMeasure` of your own, the value becomes an estimate.
        discretisation: For continuous noise or a process: a `Discretisation`, or its keywords as
            a dict. The value then bounds only the finite model, and is an estimate.
        cuts: "single" averages a node's outcomes into one cut. "multiple" keeps one for each,
            which takes fewer iterations and makes each slower.
        selection: True drops the cuts that are not the highest at any trial point, and False
            keeps all. A `CutSelection` chooses for itself.
        paths: Trial points for each stage in an iteration. By default 16, growing later on unless
            `learn` is given a limit in iterations.
        backend: "auto" takes the compiled kernel for small linear stages and HiGHS for the rest.
            "kernel" and "highs" take that one where it applies.
        bound: A value that no node's expected future can beat. By default it is derived. One that
            is tighter than the derived one is not proven, so the value becomes an estimate.
        stall: Stop after this many iterations in which no cut gained anything.
        gap: Stop once the policy's 95% interval is within this fraction of the bound.
        improvement: Stop once a paired comparison with an earlier policy shows a change within
            this fraction.
        episodes: The sample for `gap` and `improvement`.
        bracket: After training, call `bracket` and put its width in `result.error`. A dict gives
            its keywords. It has a quarter of a limit in seconds, and takes fewer points if it must.
        stopping: A `StoppingRule` or a list of them, asked after each iteration before those above.
        sampling: A `SamplingScheme`, in place of stratified sampling.
        forward_pass: A `ForwardPass`, in place of the agent's own.
        duality: A `DualityHandler`, in place of the agent's own. Nothing proves that its cuts are
            valid, so the value becomes an estimate.
    """

    name = "sddp"
    strength = 50

    @checked
    def __init__(
        self,
        problem: Problem,
        *,
        seed: Seed = 0,
        threads: Annotated[PositiveCount, Field(le=256)] = 1,
        risk: Any = "mean",
        discretisation: Any = None,
        cuts: Literal["single", "multiple"] = "single",
        selection: bool | InstanceOf[protocols.CutSelection] = True,
        paths: PositiveCount | None = None,
        backend: Backend = "auto",
        bound: Real | None = None,
        stall: PositiveCount = 20,
        gap: NonNegative | None = None,
        improvement: NonNegative | None = None,
        episodes: Episodes = 200,
        bracket: bool | dict[str, Any] = False,
        stopping: Sequence[_Rule] | _Rule = (),
        sampling: InstanceOf[protocols.SamplingScheme] | None = None,
        forward_pass: InstanceOf[protocols.ForwardPass] | None = None,
        duality: InstanceOf[protocols.DualityHandler] | Literal["own"] | None = None,
    ) -> None:
        super().__init__(problem, seed=seed)
        true, multiple = graph_of(problem), cuts == "multiple"
        self._threads, self._paths, self._stall, self._episodes = threads, paths, stall, episodes
        self._bracketing = None if bracket is False else check_keywords(bracket, true)
        self.discretisation = discretise(true, discretisation, seed)
        """How a true process was made finite, or None if the graph is finite as it stands."""
        self._risk = NestedRisk(true, stage_measures(true, risk))
        if multiple and len(true.models) > 1:
            raise SdpgymError("Candidate models need single cuts.")
        self._rules = []
        if gap is not None or improvement is not None:
            self._risk.check_neutral()
            self._rules.append(Statistical(episodes, gap, improvement))
        self._own = OwnPlugins(stopping, sampling, forward_pass, duality, selection)
        self._bound, self._backend, self._multiple = bound, backend, multiple
        self._rng: np.random.Generator | None = None
        self._training: TrainingState | None = None
        described = [*map(describe, self._risk.measures)]
        stored = self._own.stored | {"risk": described if isinstance(risk, list) else described[0]}
        if self.discretisation:
            stored["discretisation"] = self.discretisation.arguments
        else:  # a mistake in the model shows at once; discretising is part of training
            self._model  # noqa: B018
        self.arguments = {k: stored.get(k, value) for k, value in self.arguments.items()}
        compile_routines(backend, true)

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        return not_convex(problem) or no_saddle(graph_of(problem))

    @classmethod
    def recommended(cls, problem: Problem) -> bool:
        return not graph_of(problem).has_integers  # for which `policy-graph` has stronger cuts

    def preset(self, graph: PolicyGraph) -> Plugins:
        """The plug-ins for which the user gives none. The other SDDP agents differ only in these.

        Args:
            graph: The problem's graph, with its outcomes listed.
        """
        forward_pass, stopping = SpreadPaths(self._paths), [Stalling(self._stall)]
        return Plugins(Forms(graph, graph), forward_pass, stratified, benders, stopping, exact)

    @cached_property
    def _model(self) -> Model:
        finite = self.discretisation.graph if self.discretisation else graph_of(self.problem)
        return Model(
            self._own.in_place_of(self.preset(finite)),
            self._bound,
            finite is not graph_of(self.problem),
            risk=self._risk.measures,
            backend=self._backend,
            multiple=self._multiple,
            selection=self._own.cut_selection,
        )

    @property
    def _policy(self) -> ValueFunction:
        self.result  # noqa: B018  # raises if untrained
        return self._model.policy

    def _learn(self, run: Run) -> Result:
        if run.max_steps and not (run.max_seconds or run.max_iterations):
            raise SdpgymError(f"{self.name} takes no env steps. Limit it by seconds or iterations.")
        limit, self._training = run.max_seconds, None
        if run.unlimited and not (self._rules or self._own.stopping):
            run.max_seconds = _DEFAULT_SECONDS
        with Workers(self._threads, lambda: run.seconds_left + _GRACE_SECONDS) as workers:
            try:
                result = self._train_and_conclude(self._begin(run, workers), limit)
            except (KeyboardInterrupt, DeadlineError) as error:
                result = self._interim(run) or self._result or run.finish("").noting(_NO_SET_UP)
                reason = "seconds" if isinstance(error, DeadlineError) else "interrupt"
                result = replace(result, stopped_by=reason)
        if self._training and not self._model.bound_is_proven:
            _log.warning(_UNPROVEN, self._bound)
        self._training = None
        return replace(result, seconds=run.finish("").seconds)

    def _begin(self, run: Run, workers: Workers) -> TrainingState:
        """Set the model up if need be, and take up the state that earlier training left."""
        if self.discretisation:
            self.discretisation.build(workers.check_time)
        model, earlier = self._model, self._result or run.finish("")
        model.bound_cost_to_go(workers, fresh=earlier.value is None)
        self._rng = self._rng or np.random.default_rng([self.seed, earlier.iterations])
        ours = map(copy.copy, [*self._rules, *model.plugins.stopping])  # which start anew
        plugins = model.plugins._replace(stopping=[*self._own.stopping, *ours])
        fixed = model.training, model.policy, plugins, run, workers, self.seed, self._rng
        bound = -np.inf if earlier.value is None else self.problem.sign * earlier.value
        self._training = TrainingState(*fixed, earlier.iterations, bound, earlier.skipped_cuts)
        return self._training

    def _train(self, training: TrainingState) -> str:
        try:
            return algorithm.train(training)
        except DeadlineError:
            return "seconds"
        except StageError:  # perhaps only along an edge of probability 0, so try without those
            if training.value_function is self._model.unfilled:
                raise
            training.value_function = self._model.training = self._model.unfilled
            return self._train(training)

    def _train_and_conclude(self, training: TrainingState, limit: float | None) -> Result:
        """Train, and leave enough of a limit in seconds for the estimate and the bracket."""
        if limit:
            kept = _ESTIMATE_SHARE * training.plugins.estimates_gap
            training.run.max_seconds = limit * (1 - kept - _BRACKET_SHARE * bool(self._bracketing))
        reason = self._train(training)
        training.run.max_seconds = limit
        result = results.summary(self._model, training, reason)
        if training.plugins.estimates_gap and result.value is not None:
            result = with_gap(result, training, self._episodes)
        if self._bracketing and result.value is not None:
            result = results.with_bracket(result, self._model, training, self._bracketing)
        return result

    def _interim(self, run: Run) -> Result | None:
        training = self._training
        return results.summary(self._model, training, "unfinished") if training else None

    def _act(self, observations: Array) -> Array:
        return act_by_node(self.problem, observations, self._decide)

    def _decide(self, number: int, here: NodeStates) -> Decisions:
        """Decisions in the true graph's terms, whatever form the policy was trained on."""
        policy = self._model.policy
        options, size = 0 * here.nodes, policy.graph.action_codec.size
        amounts = np.zeros((len(options), size))
        for node, rows, there in self._locate(number, here):
            options[rows], outputs, _ = policy.decide(node, there, independent=True)
            amounts[rows] = policy.graph.amounts(outputs)
        return Decisions(options, np.hstack([here.states, amounts]), 0.0 * options)

    def _locate(self, number: int, here: NodeStates) -> Iterator[tuple[int, Any, NodeStates]]:
        """For episodes at a true node: each policy node to ask, its rows, and their states."""
        asked = iter([(number, slice(None), here)])
        if self.discretisation:
            asked = self.discretisation.locate(number, here)
        for node, rows, there in asked:
            yield node, rows, there._replace(states=self._model.plugins.forms.states(there.states))

    def estimate(self, episodes: int = 200, seed: int = 0) -> Estimate:
        """The policy's value with a 95% interval, from test episodes and the cuts' control variate.

        With a discretisation, it is the value on that finite model.

        Args:
            episodes: The size of the sample. Each step solves every outcome, so an episode costs
                about as much as a training path.
            seed: Which test episodes to play, as in `sdpgym.evaluate`.
        """
        self._risk.check_neutral()
        with Workers(self._threads) as workers:
            return estimate(self._policy, self.result.value, scored_seeds(episodes, seed), workers)

    def bracket(self, *, points: int = POINTS, lipschitz: float | None = None) -> Bracket:
        """Both sides of the optimum, with no sampling error: the cuts, and the upper model.

        Args:
            points: The states at which the upper model holds each cost-to-go. The time grows with
                their square.
            lipschitz: The most that a unit of any state can be worth. It takes the place of the
                corners of the states' box, and is needed where they are unbounded, infeasible or
                too many. The result holds only if this figure does.
        """
        how = check_keywords({"points": points, "lipschitz": lipschitz}, self._policy.graph)
        with Workers(self._threads) as workers:
            return results.bracket(self._model, self.result.value, workers, self.seed, **how)

    def simulate(
        self, episodes: int = 100, seed: int = 0, *, steps: int | None = None, scenarios: Any = None
    ) -> Simulation:
        """Every variable, price and cost along the episodes that `sdpgym.evaluate` plays.

        With a discretisation, the episodes and nodes are those of that finite model, unless
        `scenarios` are given.

        Args:
            episodes: How many to play.
            seed: Which test episodes to play, as in `sdpgym.evaluate`.
            steps: The length of each episode on a cyclic graph, and its limit on any other. No
                episode then stops at random: the chance of going on discounts its score.
            scenarios: Your own episodes in place of those, as `sdpgym.evaluate` takes them.
        """
        policy, steps = self._policy, check("steps", steps, PositiveCount | None)
        if scenarios is None:
            return simulate(policy, scored_seeds(episodes, seed), steps)
        given = GraphScenarios(graph_of(self.problem), scenarios, steps)
        return simulate_scenarios(policy, given, scored_seeds(given.count, seed), self._locate)

    def water_values(self, node: Any, state: Any) -> Array:
        """What one more unit of each state is worth on leaving a node.

        Args:
            node: The node's label.
            state: The outgoing state, or a row for each of a batch.
        """
        files.check_plain(self._policy, graph_of(self.problem), "water value")
        return values.water_values(self._policy, node, state)

    def write_cuts(self, path: PathLike) -> None:
        """Store the cuts as JSON that SDDP.jl's `read_cuts_from_file` takes.

        Args:
            path: The file to write.
        """
        files.write_cuts(self._policy, graph_of(self.problem), path)

    def read_cuts(self, path: PathLike) -> Self:
        """Add the cuts that SDDP.jl's `write_cuts_to_file` stored. The agent can then act.

        Nothing proves that they are valid, so from here on the value is an estimate.

        Args:
            path: The file to read.
        """
        training = self._begin(Run(self.problem.sense, self._result), ALONE)
        files.read_cuts(training.policy, graph_of(self.problem), path)
        algorithm.update_bound(training)
        self._training = None
        self._result = results.summary(self._model, training, "cuts read")
        return self

    def judge(
        self, step: int, states: Columns, actions: Columns, costs: Array, after: Columns
    ) -> Judged:
        """The advantage of each of a batch of decisions under the cuts, for `sdpgym.regret`.

        Args:
            step: The period of the decisions.
            states: The problem's states in which they were taken.
            actions: The env's actions.
            costs: What the period cost.
            after: The states that followed.
        """
        if self._policy.graph is not self.problem or not_convex(self.problem):
            raise SdpgymError("Cuts judge only a plain graph, without options or beliefs. Use dp.")
        if step == 0:  # so that the losses sum to the distance from the result's bound
            best = self.problem.sign * (self.result.value or 0.0)
            costs = costs + values.present_bound(self._policy) - best
        return values.advantages(self._policy, states, actions[0], costs, after)

    def plot(self) -> "Figure":
        """The bound against training time. Keep it with the figure's `savefig`."""
        from sdpgym.evaluation.plots import convergence  # loads matplotlib

        return convergence(f"{self.problem.name}, {self.name}", self.result)

    def _export(self) -> dict[str, Array]:
        arrays = self.discretisation.export() if self.discretisation else {}
        arrays |= self._model.training.saddle.export()
        for suffix, pool in self._model.training.named_pools().items():
            arrays |= {f"{name}_{suffix}": array for name, array in pool.export().items()}
        return arrays

    def _restore(self, arrays: dict[str, Array]) -> None:
        if self.discretisation:
            self.discretisation.restore(arrays)
        self._model.training.saddle.restore(arrays)
        for suffix, pool in self._model.training.named_pools().items():
            pool.restore({name: arrays[f"{name}_{suffix}"] for name in pool.export()})
