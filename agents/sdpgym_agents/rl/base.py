"""What the learners have in common."""

from abc import abstractmethod
from contextlib import nullcontext, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, get_type_hints

import numpy as np

from sdpgym.agent.base import Agent
from sdpgym.agent.training import Result, Run
from sdpgym.checking import check
from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import PathLike
from sdpgym.formats.policies import Manifest, read_policy
from sdpgym.lp import clock
from sdpgym.model.columns import Array
from sdpgym.model.criteria import Average
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.problem import Problem
from sdpgym_agents.rl.pacing import OutOfTimeError
from sdpgym_agents.rl.scaling import Scaler
from sdpgym_agents.rl.settings import Folder, tuned_options

if TYPE_CHECKING:
    from sdpgym_agents.rl.curves import TensorBoardRun

_DEFAULT_STEPS = 200_000
_AVERAGE_COST_GAMMA = 0.95
_LEAST_RATE = 0.05
_LARGEST_WEIGHT = 1e9  # a few layers of larger ones overflow float32
# How far past its limit a round may run, so that a nearly finished one is not thrown away.
_GRACE_SECONDS, _GRACE_SHARE = 0.25, 0.02


class Learner(Agent):
    """A Stable-Baselines3 algorithm, fed scaled observations and rewards from training seeds.

    The learning rate falls linearly over each call's budget, which is 200,000 env steps unless
    a limit is given. An iteration is one round of collecting and fitting.

    An option left at "tuned" takes the value that tuning found for the problem or its kind, or
    else the one in the class's `untuned`. The agent's `arguments` shows what it took.
    """

    access = "samples"
    untuned: ClassVar[dict[str, Any]]
    """What "tuned" stands for where tuning has found nothing better."""
    tensorboard_log: PathLike | None
    """The folder to which `learn` writes curves, or None. It is not stored with the policy."""
    _algorithm: ClassVar[str]
    _policy: ClassVar[str] = "MlpPolicy"
    _curves: "TensorBoardRun | None" = None

    def _begin(self, tensorboard_log: PathLike | None, **options: Any) -> None:
        """End the constructor, which passes on its options."""
        self.tensorboard_log = tensorboard_log
        self._given, shown = options, self.arguments
        self._left_tuned = [name for name, given in options.items() if given == "tuned"]
        self._shown_tuned = [name for name in self._left_tuned if shown.get(name) == "tuned"]
        self._settle(self.untuned | tuned_options(self.problem, self.name))
        if isinstance(self.problem, PolicyGraph) and not self.problem.has_integers:
            with suppress(SdpgymError):  # compiles the LP kernel, which no deadline can interrupt
                batch = Batch(self.problem, episode_seeds("training", self.seed, 1))
                batch.step(np.zeros((1, len(self.problem.actions))))

    def _settle(self, found: dict[str, Any]) -> None:
        """Build the model with these values in place of "tuned". `arguments` receives them too."""
        self._taken = self._given | {name: found[name] for name in self._left_tuned}
        self.arguments = {**self.arguments} | {name: found[name] for name in self._shown_tuned}
        self._open_session()

    @abstractmethod
    def _model_settings(self, options: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        """The env steps in a round, and the keywords of the algorithm's constructor.

        Args:
            options: The agent's options. What is left in it is passed on to that constructor too.
        """

    def _open_session(self) -> None:
        from sdpgym_agents.rl.session import Session  # loads torch
        from sdpgym_agents.rl.training_env import TrainingEnv

        options, criterion = dict(self._taken), self.problem.criterion
        if options["gamma"] is None:
            average = isinstance(criterion, Average)
            options["gamma"] = _AVERAGE_COST_GAMMA if average else criterion.discount
        self._round_steps, settings = self._model_settings(options)
        n_envs, threads = options.pop("n_envs"), options.pop("threads")
        self._scaler = Scaler(self.problem)
        env = TrainingEnv(
            self.problem, n_envs, self.seed, self._scaler, options["gamma"], options.get("n_steps")
        )
        settings |= options | {"policy": self._policy}
        self._session = Session(self._algorithm, env, self.seed, threads, settings)

    @classmethod
    def _needed_package(cls) -> str:
        return cls._algorithm.partition(":")[0]

    @classmethod
    def objection(cls, problem: Problem) -> str | None:
        if find_spec(cls._needed_package()) is None:
            return "it needs Stable-Baselines3; install sdpgym with its rl extra"
        return cls._unsuited(problem)

    @classmethod
    @abstractmethod
    def _unsuited(cls, problem: Problem) -> str | None:
        """Why the algorithm cannot play the problem."""

    def _prepare(self) -> None:
        folder = check("tensorboard_log", self.tensorboard_log, Folder | None)
        if folder is None:
            self._curves = None
        elif self._curves is None or self._curves.folder != folder:
            if find_spec("tensorboard") is None:
                raise SdpgymError(
                    "tensorboard_log needs TensorBoard. Install sdpgym with its tensorboard extra."
                )
            from sdpgym_agents.rl.curves import TensorBoardRun

            self._curves = TensorBoardRun(self, folder, markov=self._policy == "MlpPolicy")

    def _learn(self, run: Run) -> Result:
        if run.unlimited:
            run.max_steps = _DEFAULT_STEPS
        try:
            with self._curves.writing() if self._curves else nullcontext() as write:
                while not (reason := run.exhausted()):
                    self._train_one_round(run)
                    scores = self._session.env.scores
                    score = float(np.mean(scores)) if scores else None
                    scores.clear()
                    if write:
                        write(score, self._session.statistics())
                    run.record(score)
        except KeyboardInterrupt:
            reason = "interrupt"
        except OutOfTimeError:
            reason = "seconds"
        result = run.finish(reason)
        if reason == "seconds" and not result.iterations:
            return result.noting(
                "The time ran out within the first round of training. Allow more seconds, or "
                "lower n_envs."
            )
        return result

    def _train_one_round(self, run: Run) -> None:
        """If the round diverges, go back to the policy from before it."""
        env, before = self._session.env, {k: array.copy() for k, array in self._export().items()}
        steps, rate = env.steps, self._taken["learning_rate"] * max(1 - run.spent, _LEAST_RATE)
        grace = max(_GRACE_SECONDS, _GRACE_SHARE * (run.max_seconds or 0))
        deadline = clock.now() + run.seconds_left + grace
        try:
            self._session.train(self._round_steps, rate, run.spent, deadline)
        finally:
            run.steps += env.steps - steps
            if self._has_diverged():
                self._open_session()  # the episodes and the replay buffer are spoilt too
                self._restore(before)
                self._session.go_on_after(env.steps)
                raise SdpgymError(
                    "Training diverged, and the agent keeps its policy from before that round. "
                    "Lower learning_rate, and check that the problem's costs are finite."
                )

    def _has_diverged(self) -> bool:
        return not all(
            (abs(array) < (_LARGEST_WEIGHT if name.startswith("policy.") else np.inf)).all()
            for name, array in self._export().items()
        )

    def _interim(self, run: Run) -> Result | None:
        return run.finish("unfinished")

    def _act(self, observations: Array) -> Array:
        return self._respond(observations, None, None, True)[0]

    def _respond(
        self, observations: Array, state: Any, episode_start: Array | None, deterministic: bool
    ) -> tuple[Array, Any]:
        inputs = self._scaler(observations)
        return self._session.predict(
            inputs, deterministic, state=state, episode_start=episode_start
        )

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        options.pop("tensorboard_log", None)  # a file must not name a place to write to
        if not options.get("ordered_actions", True):
            del options["ordered_actions"]  # which is how files from before that option read
        return options

    def _resume(self, run: Run, path: PathLike) -> bool:
        """A checkpoint keeps the values that "tuned" stood for when it was begun."""
        if self._result is not None or not Path(path).expanduser().is_file():
            return super()._resume(run, path)
        stored, usual = read_policy(path)[0], self._taken
        if stored.agent == self.name:
            self._settle_as(stored)
        try:
            return super()._resume(run, path)
        except SdpgymError:
            self._settle(usual)
            raise

    def _settle_as(self, stored: Manifest) -> None:
        """Give the options that were left at "tuned" the values of a stored policy."""
        found = self._taken | {"ordered_actions": False} | stored.options
        changed = {
            n: found[n] for n in self._left_tuned if found[n] not in (self._taken[n], "tuned")
        }
        if changed:
            ours = next(kind for kind in type(self).__mro__ if "_model_settings" in vars(kind))
            hints = get_type_hints(vars(ours)["__init__"], include_extras=True)
            self._settle(self._taken | {n: check(n, v, hints[n]) for n, v in changed.items()})

    def take_up(self, manifest: Manifest, arrays: dict[str, Array], source: PathLike) -> None:
        if "tensorboard_log" in manifest.options:
            raise SdpgymError(f"{source} is damaged: its options are not those of {self.name}.")
        self._settle_as(manifest)
        super().take_up(manifest, arrays, source)
        self._session.go_on_after(self.result.env_steps)

    def _export(self) -> dict[str, Array]:
        return self._session.export() | self._scaler.export()

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._session.restore(arrays)
        self._scaler.restore(arrays)
