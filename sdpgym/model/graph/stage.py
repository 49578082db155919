"""The object on which a user writes one node's stage program."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.checking import Count, check, check_function
from sdpgym.errors import SdpgymError, TooLargeError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms, incoming
from sdpgym.model.graph.curves import Function, Tangents
from sdpgym.model.graph.draft import FIRST_INDICATOR, Draft, NoiseProcess, Shared
from sdpgym.model.graph.expressions import Constraint, Expression, State, common_shape
from sdpgym.model.graph.topology import Children, for_each_model
from sdpgym.model.noise import Distribution, check_probabilities, is_continuous, is_scipy
from sdpgym.model.processes import MarkovProcess, Sampled

_MOST_OUTCOME_VALUES = 20_000_000


class Stage:
    """One node's variables, random values, constraints and costs.

    The random values are seen first, and then the variables are chosen. Numbers, arrays and
    expressions broadcast against each other as in NumPy.
    """

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._names: set[str] = set()
        self._draft = Draft(np.zeros((1, 0)), np.ones((len(shared.models), 1)))

    def variable(
        self,
        name: str,
        *,
        low: Any = 0,
        high: Any = np.inf,
        shape: int | tuple[int, ...] = (),
        integer: bool = False,
    ) -> Expression:
        """A decision. Its bounds may hold random values, and None stands for no bound."""
        self._claim(name)
        bounds = [Expression.of(-np.inf if low is None else low)]
        bounds.append(Expression.of(np.inf if high is None else high))
        full = common_shape(_shape(shape), *(bound.shape for bound in bounds))
        lows, highs = (_with_infinities(bound.broadcast(full)) for bound in bounds)
        if (lows.symbols != ONE).any() or (highs.symbols != ONE).any():
            raise SdpgymError(f"A bound of {name} holds a variable. State it with require().")
        if (lows.parameters == FIXED).all() and (highs.parameters == FIXED).all():
            least, most = lows.at(np.zeros(0)), highs.at(np.zeros(0))
            if ((least > most) | (least == np.inf) | (most == -np.inf)).any():
                raise SdpgymError(f"The bounds of {name} leave it no value: low is above high.")
        draft = self._draft
        columns = len(draft.integer) + np.arange(lows.size)
        draft.low.append(lows)
        draft.high.append(highs)
        draft.integer += [bool(integer)] * lows.size
        draft.variables[name] = Expression(Terms.diagonal(columns), full, name)
        return draft.variables[name]

    def state(
        self,
        name: str,
        *,
        initial: Any,
        low: Any = 0,
        high: Any = np.inf,
        shape: int | tuple[int, ...] = (),
        integer: bool = False,
    ) -> State:
        """A state, which every node must declare. The bounds apply to its outgoing value."""
        start = numbers(f"The initial value of {name}", initial)
        full = common_shape(_shape(shape), start.shape)
        outgoing = self.variable(name, low=low, high=high, shape=full, integer=integer)
        start = np.broadcast_to(start, outgoing.shape)
        places = self._shared.states.place(name, outgoing.shape)
        if not np.array_equal(self._shared.initial.setdefault(name, start), start):
            raise SdpgymError(f"{name} has another initial value here than at an earlier node.")
        self._draft.states.append(name)
        return State(name, Expression(Terms.diagonal(incoming(places)), outgoing.shape), outgoing)

    def random(self, name: str, outcomes: Any, probabilities: Any = None) -> Expression:
        """A random value, independent of the node's others.

        `outcomes` is `{value: probability}`, a scipy distribution, a `Sampled`, or an array whose
        first axis lists the outcomes, which are equally likely without `probabilities`. Values
        that move together go into one array.
        """
        self._claim(name)
        is_law = isinstance(outcomes, Mapping | Distribution | Sampled) or is_scipy(outcomes)
        if is_law and probabilities is not None:
            raise SdpgymError(f"{name} is given a distribution and probabilities too.")
        if is_scipy(outcomes) and is_continuous(outcomes):
            outcomes = Sampled.of(outcomes)
        if isinstance(outcomes, Sampled):
            typical = outcomes(np.full((1, outcomes.draws), 0.75)).reshape(1, *outcomes.shape)
            value = self._listed(name, typical)
            self._draft.samplers.append((value.terms.parameters, outcomes))
            return value
        if is_law:
            law = Distribution.of(outcomes)
            outcomes, probabilities = law.values, law.probabilities
        values = numbers(f"The outcomes of {name}", outcomes)
        if not (values.ndim and len(values)):
            raise SdpgymError(
                f"{name} needs a list of outcomes. For a certain value, give [value]."
            )
        return self._listed(name, values, probabilities)

    def process(self, name: str, process: MarkovProcess) -> Expression:
        """The present value of a Markov process, as a vector. Every node of a line declares it."""
        self._claim(name)
        if not isinstance(process, MarkovProcess):
            raise SdpgymError(f"{name} must be one of sdpgym.processes, not {process!r:.40}.")
        value = self._listed(name, process.initial[None, : process.size])
        memory = self._listed(f"{name}_memory", process.initial[None, process.size :])
        slots = np.append(value.terms.parameters, memory.terms.parameters)
        followed = self._shared.noise_process = self._shared.noise_process or NoiseProcess(
            slots, process
        )
        if followed.process is not process or not np.array_equal(followed.slots, slots):
            raise SdpgymError("A graph follows one process under one name. Make it outside build.")
        self._draft.follows = True
        return value

    def _listed(self, name: str, values: Array, probabilities: Any = None) -> Expression:
        probabilities = self._probabilities(name, len(values), probabilities)
        places = self._shared.randoms.place(name, values.shape[1:])
        self._cross(values.reshape(len(values), places.size), probabilities)
        self._draft.randoms.append(name)
        self._draft.random_slots += places.ravel().tolist()
        return Expression(Terms.diagonal(ONE, places), places.shape, name)

    def _probabilities(self, name: str, count: int, probabilities: Any) -> Array:
        given = np.full(count, 1 / count) if probabilities is None else probabilities
        rows = [
            check_probabilities(p, f" of {name}")
            for p in for_each_model(given, self._shared.models)
        ]
        if any(row.shape != (count,) for row in rows):
            raise SdpgymError(f"{name} has {count} outcomes, and needs as many probabilities.")
        probabilities = np.array(rows)
        if len(probabilities) > 1 and not probabilities.any(axis=0).all():
            raise SdpgymError(
                f"Every model rules out outcome {probabilities.any(axis=0).argmin()} of {name}, "
                "so no belief could follow from seeing it. Remove it, or give it a chance in some "
                "model."
            )
        return probabilities

    def _cross(self, values: Array, probabilities: Array) -> None:
        """Pair every outcome so far with every new one."""
        draft = self._draft
        count = len(draft.outcomes) * len(values)
        if count * (draft.outcomes.shape[1] + values.shape[1]) > _MOST_OUTCOME_VALUES:
            raise TooLargeError(
                f"The random values make {count:,} joint outcomes. Give one array of samples."
            )
        old, new = np.divmod(np.arange(count), len(values))
        joint = draft.probabilities[:, old] * probabilities[:, new]
        possible = joint.any(axis=0)
        draft.outcomes = np.hstack([draft.outcomes[old], values[new]])[possible]
        draft.probabilities = joint[:, possible]

    def require(self, *constraints: Constraint | Iterable[Constraint]) -> None:
        """Add constraints, written with <=, >= or ==."""
        for constraint in constraints:
            if isinstance(constraint, Constraint):
                _check_finite("A constraint", constraint.terms)
                self._draft.constraints.append(constraint)
            elif isinstance(constraint, Iterable) and not isinstance(constraint, Expression | str):
                self.require(*constraint)
            else:
                raise SdpgymError(
                    f"require() takes constraints such as x <= 3, not {constraint!r:.40}. "
                    "Of a state, use .incoming or .outgoing."
                )

    def cost(self, amount: Any, part: str | None = None) -> None:
        """Pay the sum of an expression. `part` names it in the env's `info["costs"]`."""
        check("part", part, str | None)
        terms = Expression.of(amount).terms.total()
        _check_finite("A cost", terms)
        self._draft.costs.setdefault(part, []).append(terms)

    def profit(self, amount: Any, part: str | None = None) -> None:
        """Earn the sum of an expression."""
        self.cost(-Expression.of(amount), part)

    def convex_cost(
        self, amount: Any, function: Function, slope: Function, points: Any, part: str | None = None
    ) -> None:
        """Pay a convex function of each entry of an expression. Both functions take arrays.

        The env charges the function. The stage program has its tangents at `points`, so a
        planner's bound stays valid, and is tighter the closer they lie. Many cost little time.
        """
        check_function("function", function, "values")
        check_function("slope", slope, "values")
        places = numbers("The points of a convex cost", points)
        tangents, terms = Tangents.of(function, slope, places), Expression.of(amount).terms
        name = f"convex cost {len(self._draft.curves)}"
        above, below = (
            self.variable(f"{name} {way}", high=np.tile(side.widths, (terms.size, 1)))
            for way, side in [("above", tangents.above), ("below", tangents.below)]
        )
        moved = above.sum(axis=1) - below.sum(axis=1)
        self.require(Expression(terms, (terms.size,)) == tangents.anchor + moved)
        charged = above @ tangents.above.prices + below @ tangents.below.prices + tangents.height
        self.cost(charged, part)
        self._draft.curves.append(
            (function, part, Terms.stack([terms, charged.terms.total()]), tangents.between)
        )

    def recourse(self, *variables: Expression) -> None:
        """Name the second stage of a stage that is itself a two-stage program.

        The variables' first axis lists its scenarios, and their costs already hold the scenarios'
        probabilities. This changes no value: it tells `hddp` how to take the stage apart.
        """
        self._draft.recourse += [self._whole("recourse", variable) for variable in variables]
        shapes = {self._draft.variables[name].shape[:1] for name in self._draft.recourse}
        if len(shapes) > 1 or () in shapes or set(self._draft.recourse) & set(self._draft.states):
            raise SdpgymError(
                "recourse() takes variables, not states, with a row for each scenario."
            )

    def avoid(self, amount: Any) -> None:
        """Among solutions of equal cost, take the one with the least of this. It is not charged."""
        self._draft.avoided.append(Expression.of(amount).terms.total())

    def action(self, *variables: Expression | State) -> None:
        """Name what an env's action sets, in place of the outgoing states.

        The env chooses the other variables for the least cost in this stage alone. So that a
        planner loses nothing, name enough to settle the outgoing states.
        """
        self._draft.actions += [self._whole("action", variable) for variable in variables]

    def _whole(self, caller: str, variable: Expression | State) -> str:
        name = getattr(variable, "name", None)
        if name not in self._draft.variables:
            raise SdpgymError(f"{caller}() takes whole variables or states, not expressions.")
        return str(name)

    def option(self, name: str, children: Children) -> Expression:
        """One of the alternatives that the node chooses between, each with its own children.

        The result is 1 if this option is chosen and 0 if not. It can go wherever a random
        value can: in costs, bounds, right-hand sides and coefficients.
        """
        self._claim(name)
        self._draft.options[name] = children
        return Expression(Terms.diagonal(ONE, FIRST_INDICATOR + len(self._draft.options) - 1), ())

    def _claim(self, name: str) -> None:
        if not (isinstance(name, str) and name):
            raise SdpgymError(f"The first argument is a name, not {name!r:.40}.")
        if name in self._names:
            raise SdpgymError(f"The name {name!r} is used twice.")
        self._names.add(name)


def repeat(stage: Stage, earlier: Stage, outcomes: Array, probabilities: Array) -> None:
    """Give a node the program of an earlier one, at no cost, with its own joint outcomes."""
    stage._draft = replace(earlier._draft, outcomes=outcomes, probabilities=probabilities[None])


def _shape(given: object) -> tuple[int, ...]:
    return tuple(check("shape", given if isinstance(given, tuple) else [given], list[Count]))


def numbers(what: str, given: Any) -> Array:
    """What is given, as an array of finite floats."""
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise SdpgymError(f"{what} must be finite numbers, of one shape.")
    return values


def _with_infinities(bound: Terms) -> Terms:
    """1e20 and beyond mean no bound, as they do to most solvers."""
    huge = abs(bound.coefficients) >= 1e20
    return replace(
        bound,
        coefficients=np.where(huge, np.copysign(np.inf, bound.coefficients), bound.coefficients),
    )


def _check_finite(what: str, terms: Terms) -> None:
    if not np.isfinite(terms.coefficients).all():
        raise SdpgymError(f"{what} holds NaN or infinity.")
