"""One period without stored transitions: finding its states, and its Bellman operator.

As on stored transitions, expectations are taken one chance step at a time, and the states between
two steps have a table of values. The post-decision states have none, since they can be as many as
the choices: the first step's expectation is taken anew for each choice.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sdpgym.model.columns import Array, Column, Columns, select, spread
from sdpgym.model.dynamic import Chance
from sdpgym.model.problem import Parts
from sdpgym_agents.dp.keysets import KeySet
from sdpgym_agents.dp.listing import TIE, live_variables
from sdpgym_agents.dp.streamed import kernels
from sdpgym_agents.dp.streamed.chance import ChanceStep, StepExpectation
from sdpgym_agents.dp.streamed.choices import ChoiceBlock, ChoiceLister
from sdpgym_agents.dp.streamed.context import GrowingSet, Span, SweepContext, members

_FEW_KEYS = 2**22


def _nothing(values: Columns, outcome: Column) -> tuple[Columns, Parts]:
    return values, {}


class StreamedPeriod:
    """The decision and the chance steps of a period. After a `last` one, only costs matter."""

    def __init__(self, context: SweepContext, period: int, last: bool = False) -> None:
        self.context, self.period = context, period
        problem, needed = context.problem, () if last else context.keys.state
        chances = [*problem.schedule[period]]
        live = live_variables(chances, needed)
        sizes = [variable.size for variable in (*problem.variables, *problem.pending)]
        few = max(math.prod(sizes[: len(problem.variables)]), _FEW_KEYS)
        if not chances or math.prod(sizes[position] for position in live) <= few:
            # Choices share post-decision states. A first step that does nothing gives them a table.
            chances.insert(0, Chance([0], _nothing, on=()))
        self.steps = [
            ChanceStep(context, chance, live_variables(chances[index + 1 :], needed))
            for index, chance in enumerate(chances)
        ]
        self.on_everything = [{*chance.on} >= live for chance in chances]
        # A block of states ends with a word of its bitmap, so it may have a few choices more.
        self._choices = ChoiceLister(context.lister, period, live, context.block * 5 // 4)

    def choices(self, keys: Array) -> Iterator[tuple[Array | slice, ChoiceBlock]]:
        """The choices of the states that are not terminal, with the rows of those among `keys`."""
        states = self.context.keys.states(keys)
        ended = self.context.problem.is_terminal(states)
        if not np.any(ended):
            yield from self._choices.blocks(states)
            return
        alive = np.flatnonzero(~spread(ended, len(keys)))
        for rows, block in self._choices.blocks(select(states, alive)):
            yield alive[rows], block


class Exploration:
    """The search for what a period's states lead to.

    Args:
        period: The period.
        foresee: Is told how many successors are known, and may refuse the model.
    """

    def __init__(self, period: StreamedPeriod, foresee: Callable[[int], None]) -> None:
        self._period, self._context, self._foresee = period, period.context, foresee
        self._cases = [GrowingSet(self._context) for _ in period.steps]
        self.reached = [GrowingSet(self._context) for _ in period.steps]
        """The states after each chance step."""
        self._costs = [(math.inf, -math.inf)] * (1 + len(period.steps))
        self._ends_early = False

    def expand(self, states: KeySet) -> None:
        """Follow every choice and outcome of some states."""
        context = self._context

        def decide(span: Span) -> tuple[list[float], list[float]]:
            keys, own, chance, alive = members(states, span), [], [], 0
            for _, block in self._period.choices(keys):
                costs = np.asarray(block.costs)
                own += [float(costs.min()), float(costs.max(where=costs < np.inf, initial=-np.inf))]
                chance += self._explore(0, block.keys.ravel())
                alive += len(block.starts) - 1
            if alive < len(keys):
                self._ends_early = True
            return own, chance

        for own, chance in context.map(decide, states.blocks(context.states_a_block)):
            self._note_costs(0, own)
            self._note_costs(1, chance)
        for index in range(1, len(self.reached)):
            self._expand_step(index, self.reached[index - 1].take_new())

    def _expand_step(self, index: int, sources: KeySet) -> None:
        def explore(span: Span) -> list[float]:
            return self._explore(index, members(sources, span))

        for costs in self._context.map(explore, sources.blocks(self._context.block)):
            self._note_costs(index + 1, costs)

    def _explore(self, index: int, keys: Array) -> list[float]:
        cases, all_are_cases = self._cases[index], index and self._period.on_everything[index]

        def check(case_bytes: float) -> None:
            self._foresee(self.reached[-1].size)
            table = case_bytes * (self.reached[index - 1] if all_are_cases else cases).size
            self._context.storage.foresee(table + 8 * sum(keys.size for keys in self.reached[:-1]))

        return self._period.steps[index].explore(keys, cases, self.reached[index], check)

    def _note_costs(self, index: int, costs: list[float]) -> None:
        least, most = self._costs[index]
        self._costs[index] = min([least, *costs]), max([most, *costs])

    def commit(self) -> None:
        """Record what was found, for a `BellmanOperator`."""
        period, sets = self._period.period, {}
        for index, (cases, reached) in enumerate(zip(self._cases, self.reached, strict=True)):
            sets[f"cases_{period}_{index}"] = cases.take_all().array
            sets[f"reached_{period}_{index}"] = reached.take_all().array
        costs = [(least, most) if least <= most else (0.0, 0.0) for least, most in self._costs]
        found = Explored(costs, self._ends_early)
        self._context.storage.commit(sets, {f"explored_{period}": found._asdict()})


class Explored(NamedTuple):
    """What the search of a period found, besides states."""

    cost_ranges: list[tuple[float, float]]
    """The least and greatest expected cost of the decision, and of each chance step."""
    ends_early: bool
    """Whether one of the period's own states is terminal."""


def explored(context: SweepContext, period: int) -> Explored | None:
    """What an `Exploration` of this period has committed, if one has."""
    found = context.storage.facts.get(f"explored_{period}")
    return found and Explored(**found)


def successors_of(period: StreamedPeriod) -> KeySet:
    """The states to which an explored period leads."""
    return KeySet(period.context.storage.open(f"reached_{period.period}_{len(period.steps) - 1}"))


class BestChoices(NamedTuple):
    """The best choice of each of some states. A terminal one has the key -1, and else zeros."""

    values: Array
    actions: Array
    keys: Array
    costs: Array


class BellmanOperator:
    """Values the choices of an explored period, once `look_ahead` has been given what follows."""

    def __init__(self, period: StreamedPeriod) -> None:
        self._period, context = period, period.context
        cases, reached = (
            [
                KeySet(context.storage.open(f"{kind}_{period.period}_{i}"))
                for i in range(len(period.steps))
            ]
            for kind in ("cases", "reached")
        )
        discounts = [1.0] * (len(cases) - 1) + [context.problem.criterion.discount]
        self._steps = [
            StepExpectation(context, *parts)
            for parts in zip(period.steps, cases, reached, discounts, strict=True)
        ]
        self._between = [
            (keys, context.storage.zeros((keys.size,), float)) for keys in reached[:-1]
        ]

    @property
    def states_between(self) -> int:
        """How many states lie between two chance steps. Each sweep values them all."""
        return sum(keys.size for keys, _ in self._between)

    def look_ahead(self, values: Array) -> None:
        """Carry the values of the period's successors back through all steps but the first."""
        for step, (sources, out) in reversed([*zip(self._steps[1:], self._between, strict=True)]):
            self._pull_back(step, sources, values, out)
            values = out
        self._ahead = values

    def _pull_back(self, step: StepExpectation, sources: KeySet, values: Array, out: Array) -> None:
        def pull(span: Span) -> None:
            step(members(sources, span), values, out[span[1]])

        self._period.context.map(pull, sources.blocks(self._period.context.block))

    def post_decision_values(self, keys: Array) -> Array:
        """The expected cost from each of some post-decision states on."""
        return self._steps[0](keys, self._ahead)

    def best_choices(self, states: Array) -> BestChoices:
        """The least of each state's action values, and the first choice that attains it."""
        size, context = len(states), self._period.context
        actions = np.zeros((len(context.problem.actions), size), context.lister.action_type)
        best = BestChoices(np.zeros(size), actions, np.full(size, -1), np.zeros(size))
        for rows, block in self._period.choices(states):
            totals = self.post_decision_values(block.keys.ravel()).reshape(block.keys.shape)
            totals += block.costs
            count = len(block.starts) - 1
            values, chosen = np.empty(count), np.empty(count, np.int64)
            kernels.minimise(totals.ravel(), block.starts, TIE, values, chosen)
            best.values[rows], best.keys[rows] = values, block.keys.take(chosen)
            best.costs[rows], *parts = block.pick(chosen, [block.costs, *block.actions])
            actions[:, rows] = parts
        return best
