"""A learner's curves in TensorBoard."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from torch.utils.tensorboard.writer import SummaryWriter

from sdpgym.agent.base import Agent
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.evaluation.references import is_reference
from sdpgym.evaluation.regret import exact_regret
from sdpgym.lp import clock
from sdpgym_agents.dp.exact import DP
from sdpgym_agents.rl.pacing import OutOfTimeError

_log = logging.getLogger("sdpgym")
_MOST_SOLVING_SECONDS = 60
_TRAINING_PER_JUDGING = 4  # in seconds, so that judging takes at most a fifth of the time


class TensorBoardRun:
    """One run in a TensorBoard folder. Its horizontal axis counts env steps.

    Args:
        agent: The learner.
        folder: Where the run gets a folder of its own, `<agent>-seed<seed>_<number>`.
        markov: Whether the learner acts on the observation alone, as an exact gap needs.
    """

    def __init__(self, agent: Agent, folder: str, markov: bool) -> None:
        self._agent, self.folder = agent, folder
        self._path: Path | None = None
        self._planner = _solved(agent) if markov else None
        self._next_judging = 0.0

    @contextmanager
    def writing(self) -> Iterator[Callable[[float | None, dict[str, float]], None]]:
        """For one call of `learn`, give a function that takes a round's score and other figures.

        The exact gap is added when it is due, and at the end. None of this counts as training.
        """
        judged_at = self._agent.result.env_steps
        with clock.stopped():
            writer = self._writer(judged_at)

        def write(score: float | None, figures: dict[str, float], last: bool = False) -> None:
            nonlocal judged_at
            steps = self._agent.result.env_steps
            with clock.stopped():
                if score is not None:
                    figures = figures | {"rollout/score": score}
                if steps > judged_at and (last or time.perf_counter() >= self._next_judging):
                    figures, judged_at = figures | self._exact_figures(), steps
                for name, value in figures.items():
                    writer.add_scalar(name, value, steps)

        with writer:
            try:
                yield write
            except OutOfTimeError:
                write(None, {}, last=True)
                raise
            write(None, {}, last=True)

    def _writer(self, steps: int) -> Any:
        """Its first event hides any points past `steps`, which a run that was killed has left."""
        name, parent = f"{self._agent.name}-seed{self._agent.seed}", Path(self.folder).expanduser()
        try:
            self._path = self._path or _run_folder(parent, name, resuming=steps > 0)
            return SummaryWriter(str(self._path), purge_step=steps + 1)
        except OSError as error:
            raise SdpgymError(
                f"Cannot write to the tensorboard_log {self.folder}: {error.strerror or error}."
            ) from None

    def _exact_figures(self) -> dict[str, float]:
        if self._planner is None:
            return {}
        began, optimum = time.perf_counter(), self._planner.result.value or 0.0
        regret = exact_regret(self._agent, self._planner)
        now = time.perf_counter()
        self._next_judging = now + _TRAINING_PER_JUDGING * (now - began)
        if regret is None:
            return {}
        gap = {"exact/gap_percent": 100 * regret / abs(optimum)} if optimum else {}
        return gap | {"exact/regret": regret}


def _solved(agent: Agent) -> DP | None:
    """The planner that can judge the agent exactly, if there is one."""
    problem = agent.problem
    if DP.objection(problem) or problem.needs_memory:
        return None
    with suppress(TooLargeError):
        planner = DP(problem).learn(seconds=_MOST_SOLVING_SECONDS)
        if planner.result.kind == "optimum" and is_reference(problem, planner.result):
            return planner
    _log.warning(
        "TensorBoard gets no exact gap: dp found no optimum for the episodes of %s within %d "
        "seconds and its default memory_limit.",
        problem.name,
        _MOST_SOLVING_SECONDS,
    )
    return None


def _run_folder(parent: Path, name: str, resuming: bool) -> Path:
    """A new folder, or for an agent that has trained before, the latest one of that name."""
    parent.mkdir(parents=True, exist_ok=True)
    found = (re.fullmatch(rf"{re.escape(name)}_([0-9]+)", one.name) for one in parent.iterdir())
    latest = max((int(match[1]) for match in found if match), default=0)
    if resuming and latest:
        return parent / f"{name}_{latest}"
    for number in count(latest + 1):  # another process may take a number first
        with suppress(FileExistsError):
            (path := parent / f"{name}_{number}").mkdir()
            break
    return path
