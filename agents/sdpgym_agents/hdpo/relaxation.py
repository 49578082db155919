"""A dynamic program's period on real amounts, and the check that it has a gradient."""

import numpy as np

from sdpgym.envs.batch import Batch
from sdpgym.envs.streams import episode_seeds
from sdpgym.model.columns import Array, Column, Columns, spread
from sdpgym.model.dynamic import Chance, Conditional, DynamicProgram
from sdpgym.model.options import Between
from sdpgym.model.problem import Problem
from sdpgym_agents.discrete import not_discrete, random_action
from sdpgym_agents.hdpo.columns import NoGradientError, RelaxedColumn, detached

_PROBES, _PROBED_PERIODS, _LONGEST_PROBE = 128, 12, 200
_NUDGE = 1e-9


def relaxed_step(
    problem: DynamicProgram,
    period: int,
    state: Columns,
    action: Columns,
    noise: Array,
    outcomes: dict[int, Column] | None = None,
) -> tuple[Columns, Column]:
    """Play one period with the problem's own functions, on columns that may be relaxed.

    Probabilities that depend on the state are those of the nearest whole numbers, and pass on no
    gradient. Columns that no action has touched stay whole, so tables may be looked up by them.

    Args:
        problem: Whose `trim`, `decide` and `chances` are run.
        period: The period, from 0. Under an endless horizon it is always 0.
        state: A column for each variable.
        action: A column for each part, within the range of its `options`.
        noise: Uniform numbers, with a row for each chance step.
        outcomes: The outcomes of chance steps by their position. Those that it lacks are drawn,
            and added to it.

    Returns:
        The next state and the period's cost.
    """
    outcomes = {} if outcomes is None else outcomes
    decided, parts = problem.decide(period, state, problem.trim(period, state, action))
    after, costs = [*decided], [*parts.values()]
    for index, chance in enumerate(problem.schedule[period]):
        values = [after[position] for position in chance.on]
        if index not in outcomes:
            outcomes[index] = _draw(problem, chance, values, noise[index])
        changed, parts = chance.effect(values, outcomes[index])
        for position, column in zip(chance.on, changed, strict=True):
            after[position] = column
        costs += parts.values()
    size = noise.shape[1]
    kept = [c if isinstance(c, RelaxedColumn) else spread(c, size) for c in after[: len(state)]]
    return kept, problem.sign * sum(costs)


def _draw(problem: DynamicProgram, chance: Chance, values: Columns, uniforms: Array) -> Column:
    if not isinstance(chance.noise, Conditional):
        return chance.noise.quantile(uniforms)
    variables = problem.variables + problem.pending
    whole = [
        np.rint(detached(column)).clip(variables[k].low, variables[k].high).astype(np.int64)
        for k, column in zip(chance.on, values, strict=True)
    ]
    return chance.noise.quantile(whole, uniforms)


def why_no_gradient(problem: Problem) -> str | None:
    """Why a problem's cost has no gradient in its actions, or None if it seems to have one."""
    if not isinstance(problem, DynamicProgram):
        return not_discrete(problem)
    if labels := [part.name for part in problem.actions if part.categorical]:
        return f"it needs actions that are amounts, and {labels[0]} is categorical"
    if problem.needs_memory:
        return "it needs an observation that shows the whole state"
    try:
        with np.errstate(all="ignore"):
            _probe(problem)
    except NoGradientError as error:
        return f"it needs a gradient, and the model has none, since {error}"
    except Exception as error:  # whatever else a user's functions make of such columns
        cause = f"{type(error).__name__}: {error}".splitlines()[0].rstrip(".")
        return f"it needs a model that also runs on real amounts, and this one fails ({cause})"
    return None


def _probe(problem: DynamicProgram) -> None:
    """Play random actions three ways: by `step`, relaxed, and relaxed with a tiny nudge.

    All three must agree. A cost such as a fixed one jumps at a whole number, and so is found.
    """
    rng = np.random.default_rng(0)
    exact: Columns = Batch(problem, episode_seeds("training", 0, _PROBES)).state
    relaxed = {0.0: exact, _NUDGE: exact}
    for elapsed in range(min(problem.horizon or _PROBED_PERIODS, _LONGEST_PROBE)):
        period = elapsed if problem.horizon else 0
        if not all(isinstance(option, Between) for option in problem.options(period, exact)):
            raise NoGradientError("its actions come from a table, and are not ranges of amounts")
        # Many at either end of their range, and more small ones than large ones
        ranks = rng.uniform(-0.2, 1.1, (len(problem.actions), _PROBES)).clip(0, 1 - 1e-9) ** 2
        action = random_action(problem, period, exact, ranks)
        noise, outcomes = rng.uniform(1e-9, 1, (problem.draws, _PROBES)), dict[int, Column]()
        after, parts, _, ended = problem.step(period, exact, action, [*noise])
        if np.any(ended):
            raise NoGradientError("its episodes can end early")
        exact, cost = [spread(c, _PROBES) for c in after], problem.sign * sum(parts.values())
        for nudge, state in relaxed.items():
            nudged = [
                option.repair(RelaxedColumn(part + nudge * rng.normal(size=_PROBES)))
                for option, part in zip(problem.options(period, state), action, strict=True)
            ]
            relaxed[nudge], paid = relaxed_step(problem, period, state, nudged, noise, outcomes)
            same_state = all(map(_is_close, relaxed[nudge], exact))
            if same_state and _is_close(paid, cost):
                continue
            if not nudge:
                raise NoGradientError("its step is not that of its decide and chances on reals")
            what = "its cost jumps, as a fixed cost does" if same_state else "its state jumps"
            raise NoGradientError(f"{what}, when an amount changes slightly")


def _is_close(relaxed: Column, exact: Column) -> bool:
    return bool(np.allclose(detached(relaxed), exact, rtol=1e-6, atol=1e-4))
