"""From the state of training to its result, and what that result may be called."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from sdpgym.agent.training import Result
from sdpgym.errors import SdpgymError
from sdpgym.lp.workers import DeadlineError, Workers
from sdpgym_agents.risk import is_own
from sdpgym_agents.sddp.bounds.bracket import Bracket, bracket_of, upper_model
from sdpgym_agents.sddp.model import Model
from sdpgym_agents.sddp.plugins.protocols import TrainingState

_BRACKET_STEPS = (16, 4, 1)  # under a limit in seconds, the points are first divided by these


def summary(model: Model, training: TrainingState, reason: str) -> Result:
    """The result so far. Its value is a bound only if nothing casts doubt on that."""
    doubts, neutral = model.doubts(), model.policy.risk.neutral
    if model.discretised:
        doubts.insert(0, "All these figures are for the discretised model, not the true one.")
    if not training.plugins.forms.exact:
        doubts.append("The states are confined to a grid, which changes the problem.")
    if any(map(is_own, model.policy.risk.measures)):
        doubts.append("The value is a bound only if the given risk measure is convex.")
    if training.value is None:
        doubts.append("Training ended before the first stage was solved.")
    result = training.run.finish(reason, training.value, "estimate" if doubts else "bound")
    notes = [*doubts, training.plugins.note]
    if not neutral:
        notes.append("The value is risk-adjusted, not a mean.")
    if skipped := training.skipped_cuts:
        notes.append(f"Stages that no method could solve cost {skipped} cuts.")
    result = replace(result, gap=training.gap, risk_adjusted=not neutral, skipped_cuts=skipped)
    return replace(result, note=" ".join(filter(None, notes)) or None)


def bracket(model: Model, value: float | None, workers: Workers, seed: int, **how: Any) -> Bracket:
    """The bracket of a bound and the upper model, whose keywords are `how`."""
    model.bound_cost_to_go(workers, fresh=False)
    if value is None or model.doubts():
        cause = " ".join(model.doubts()) or "Train further."
        raise SdpgymError(f"The cuts are not proven to be a bound, so there is no bracket. {cause}")
    sign = model.policy.graph.sign
    return bracket_of(sign, sign * value, upper_model(model.policy, workers, seed, **how).value)


def with_bracket(result: Result, model: Model, training: TrainingState, how: Any) -> Result:
    """The result with the best bracket that there is time for."""
    if model.doubts():
        return result.noting("So there is no bracket.")
    noted = result.noting("There was no time for a bracket.")
    with suppress(DeadlineError):
        for step in _BRACKET_STEPS if training.run.max_seconds else (1,):
            fewer = how | {"points": max(how["points"] // step, 1)}
            found = bracket(model, result.value, training.workers, training.seed, **fewer)
            noted = replace(result.noting(str(found)), error=found.high - found.low)
    return noted
