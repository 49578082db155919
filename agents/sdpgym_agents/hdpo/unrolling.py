"""The cost of a network's policy along fixed paths of noise. Importing this loads torch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.functional import softplus

from sdpgym.model.columns import Array, Column, Columns
from sdpgym.model.dynamic import DynamicProgram
from sdpgym.model.options import Between
from sdpgym_agents.hdpo.columns import NoGradientError, RelaxedColumn, detached
from sdpgym_agents.hdpo.inputs import StateInputs
from sdpgym_agents.hdpo.relaxation import relaxed_step


class Unrolled(NamedTuple):
    """What a policy did on a batch of paths."""

    cost: torch.Tensor
    """The mean over the paths."""
    excess: torch.Tensor
    """For each part of the action, how far outside its range the policy asked, on average."""
    state: Columns
    """Where the paths ended."""


def unrolled_cost(
    problem: DynamicProgram,
    policy: Callable[[torch.Tensor], torch.Tensor],
    state: Columns,
    noise: Array,
    weights: Array,
    softness: Array,
    dtype: torch.dtype = torch.float32,
    rounded: float = 0.0,
) -> Unrolled:
    """The mean cost of a policy on some paths, as a differentiable function of its weights.

    Args:
        problem: Whose dynamics are run, on real amounts.
        policy: Gives the amounts to ask for, in a row for each row of `StateInputs`.
        state: Where each path begins.
        noise: Uniform numbers, with shape (periods, chance steps, paths).
        weights: What each period's cost counts for.
        softness: For each part of the action, over about how many units the ends of its range are
            rounded off, so that an amount beyond them still has a gradient.
        dtype: The precision.
        rounded: The share of the paths on which amounts are rounded in the periods that do not
            count. The gradient passes through as if they were not.
    """
    total = torch.zeros((), dtype=dtype)
    like, paths = RelaxedColumn(total), len(state[0])
    rounds = (torch.arange(paths) < rounded * paths).to(dtype)
    code, wishes, actions = StateInputs(problem), [], []
    for elapsed, (uniforms, weight) in enumerate(zip(noise, weights, strict=True)):
        period = elapsed if problem.horizon else 0
        wishes.append(policy(_inputs(code, period, state, dtype)))
        asked = wishes[-1].unbind(1)
        action = []
        for amount, option, soft in zip(
            asked, problem.options(period, state), softness, strict=True
        ):
            if not isinstance(option, Between):
                raise NoGradientError("its actions come from a table")
            low, high = like.operand(option.low), like.operand(option.high)
            action.append(_softly_within(amount, low, high, float(soft)))
        actions.append(np.column_stack([part.detach().numpy() for part in action]))
        if rounded and not weight:
            action = [part + (rounds * (part.round() - part)).detach() for part in action]
        state, cost = relaxed_step(problem, period, state, [*map(RelaxedColumn, action)], uniforms)
        if weight and isinstance(cost, RelaxedColumn):
            total = total + float(weight) * cost.values.mean()
        elif weight:
            total = total + float(weight * np.mean(cost))
    excess = torch.cat(wishes) - torch.from_numpy(np.concatenate(actions))
    return Unrolled(total, excess.abs().mean(0), state)


def _softly_within(amount: torch.Tensor, low: Any, high: Any, softness: float) -> torch.Tensor:
    sharpness = 1 / softness
    within: torch.Tensor = softplus(amount - low, sharpness) - softplus(amount - high, sharpness)
    return within.add(low)


def _inputs(code: StateInputs, period: int, state: Columns, dtype: torch.dtype) -> torch.Tensor:
    """The inputs for relaxed states. Only the variables themselves carry a gradient."""
    variables = torch.stack([_tensor(column, dtype) for column in state], 1)
    if code.size == len(state):
        return variables
    others = code.of(period, [detached(column) for column in state])[:, len(state) :]
    return torch.cat([variables, torch.tensor(others, dtype=dtype)], 1)


def _tensor(column: Column, dtype: torch.dtype) -> torch.Tensor:
    values: torch.Tensor = (
        column.values if isinstance(column, RelaxedColumn) else torch.tensor(column, dtype=dtype)
    )
    return values


def continued(ends: Columns, starts: Columns, again: Array) -> Columns:
    """The states in which paths ended, without their gradients, or new ones where marked."""
    state = []
    for end, start in zip(ends, starts, strict=True):
        values = np.where(again, start, detached(end))
        relaxed = isinstance(end, RelaxedColumn)
        state.append(
            RelaxedColumn(torch.tensor(values, dtype=torch.float32)) if relaxed else values
        )
    return state
