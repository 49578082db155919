"""The object on which a user writes one node's stage program."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sdpgym.checking import Count, check, check_function
from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import FIXED, ONE, Array, Terms, incoming
from sdpgym.model.graph import objective_states
from sdpgym.model.graph.atoms import is_quadratic
from sdpgym.model.graph.constraints import Constraint
from sdpgym.model.graph.curves import Function, Tangents
from sdpgym.model.graph.draft import (
    FIRST_INDICATOR,
    ConvexCost,
    Draft,
    NoiseProcess,
    Shared,
    check_finite,
)
from sdpgym.model.graph.epigraphs import linearise
from sdpgym.model.graph.expressions import Expression, State, indexed_names
from sdpgym.model.graph.numpy_rules import common_shape
from sdpgym.model.graph.outcomes import listed
from sdpgym.model.graph.topology import Children
from sdpgym.model.noise import Distribution, is_continuous, is_scipy
from sdpgym.model.processes import MarkovProcess, Sampled


class Stage:
    """One node's variables, random values, constraints and costs.

    The random values are seen first, and then the variables are chosen. Numbers, arrays and
    expressions broadcast against each other as in NumPy. `PolicyGraph` makes a stage for each
    node and passes it to `build`.

    Args:
        shared: What the nodes of the graph have in common.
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
        """Declare a decision variable, or an array of them.

        Args:
            name: A name that nothing else at this node has.
            low: The lower bound, which is 0 by default. None means no bound. It may be an array,
                and may hold random values.
            high: The upper bound, in the same way.
            shape: The shape of the array. It is broadcast against the shapes of the bounds.
            integer: Whether the variable takes whole numbers only.
        """
        self._claim(name)
        bounds = [Expression.of(-np.inf if low is None else low)]
        bounds.append(Expression.of(np.inf if high is None else high))
        full = common_shape(_shape(shape), *(bound.shape for bound in bounds))
        lows, highs = (_with_infinities(bound.broadcast(full)) for bound in bounds)
        if (lows.symbols != ONE).any() or (highs.symbols != ONE).any():
            bent = any(not atom.is_quadratic for b in bounds for atom in b.atoms.values())
            held = "abs, maximum or minimum" if bent else "a variable"
            raise SdpgymError(f"A bound of {name} holds {held}. State it with require().")
        if (lows.parameters == FIXED).all() and (highs.parameters == FIXED).all():
            least, most = lows.at(np.zeros(0)), highs.at(np.zeros(0))
            if ((least > most) | (least == np.inf) | (most == -np.inf)).any():
                raise SdpgymError(f"The bounds of {name} leave it no value: low is above high.")
        draft = self._draft
        columns = draft.add_columns(lows, highs, bool(integer))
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
        """Declare a state variable, which every node must do with the same shape and initial value.

        Args:
            name: The name by which nodes hand the state on.
            initial: Its incoming value at the first node.
            low: The lower bound of its outgoing value, as for `variable`.
            high: The upper bound of its outgoing value.
            shape: The shape of the array. It is broadcast against `initial` and the bounds.
            integer: Whether the outgoing value is a whole number.

        Returns:
            The state, whose `incoming` and `outgoing` are expressions.
        """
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
        """Declare a random value, which is independent of the node's others.

        Values that move together go into one array.

        Args:
            name: A name that nothing else at this node has.
            outcomes: An array whose first axis lists the outcomes, a mapping from value to
                probability, a scipy distribution, or a `Sampled`.
            probabilities: For an array of outcomes, the probability of each, or a `ByModel` of
                such lists. By default they are equally likely.
        """
        self._claim(name)
        is_law = isinstance(outcomes, Mapping | Distribution | Sampled) or is_scipy(outcomes)
        if is_law and probabilities is not None:
            raise SdpgymError(f"{name} is given a distribution and probabilities too.")
        if is_scipy(outcomes) and is_continuous(outcomes):
            outcomes = Sampled.of(outcomes)
        if isinstance(outcomes, Sampled):
            typical = outcomes(np.full((1, outcomes.draws), 0.75)).reshape(1, *outcomes.shape)
            value = listed(self._draft, self._shared, name, typical)
            self._draft.samplers.append((value.terms.parameters, outcomes))
            self._draft.continuous_slots += value.terms.parameters.tolist()
            return value
        if is_law:
            law = Distribution.of(outcomes)
            outcomes, probabilities = law.values, law.probabilities
        values = numbers(f"The outcomes of {name}", outcomes)
        if not (values.ndim and len(values)):
            raise SdpgymError(
                f"{name} needs a list of outcomes. For a certain value, give [value]."
            )
        return listed(self._draft, self._shared, name, values, probabilities)

    def process(self, name: str, process: MarkovProcess) -> Expression:
        """Declare the present value of a Markov process, which is a vector.

        The graph must be linear, and every node must declare the same process under one name.

        Args:
            name: A name that nothing else at this node has.
            process: One of `sdpgym.processes`, made outside `build`.
        """
        self._claim(name)
        if not isinstance(process, MarkovProcess):
            raise SdpgymError(f"{name} must be one of sdpgym.processes, not {process!r:.40}.")
        value = listed(self._draft, self._shared, name, process.initial[None, : process.size])
        memory = listed(
            self._draft, self._shared, f"{name}_memory", process.initial[None, process.size :]
        )
        slots = np.append(value.terms.parameters, memory.terms.parameters)
        known = self._shared.noise_process or NoiseProcess(slots, process)
        self._shared.noise_process = known
        if known.process is not process or not np.array_equal(known.slots, slots):
            raise SdpgymError("A graph follows one process under one name. Make it outside build.")
        self._draft.declares_process = True
        self._draft.continuous_slots += slots.tolist()
        return value

    def objective_state(
        self, name: str, *, initial: Any, update: Callable[[Expression], Any] | None = None
    ) -> Expression:
        """Declare a process that enters only the costs, such as a price. SDDP needs no lattice.

        Every node must declare it, with the same initial value.

        Args:
            name: The name by which nodes hand it on.
            initial: Its value before the first node, a number or an array.
            update: `update(before)` gives its value here from that at the node before. It must be
                affine in `before`, and may hold random values. By default the value stays.

        Returns:
            Its value here, which can multiply linear expressions in costs and profits.
        """
        self._claim(name)
        if update is not None:
            check_function("update", update, "before")
        start = numbers(f"The initial value of {name}", initial)
        return objective_states.declare(self._draft, self._shared, name, start, update)

    def require(
        self, *constraints: Constraint | Iterable[Constraint], name: str | None = None
    ) -> None:
        """Add constraints.

        Args:
            *constraints: Comparisons of expressions by <=, >= or ==, or iterables of them. An
                `abs` or `np.maximum` may stand on the smaller side of an inequality, and an
                `np.minimum` on the larger side.
            name: What to call them in a simulation's `duals`, in errors and in files.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise SdpgymError(f"The name of a constraint must be text, not {name!r:.40}.")
        every, draft = list(_flattened(constraints)), self._draft
        for number, constraint in enumerate(every):
            if constraint.atoms:
                exact_in = "an equality" if constraint.equality else None
                terms = linearise(draft, constraint.terms, constraint.atoms, exact_in)
                constraint = replace(constraint, terms=terms, atoms={})
            if name:
                own = name if len(every) == 1 else f"{name}[{number}]"
                constraint = replace(constraint, names=indexed_names(own, constraint.shape))
                draft.named.setdefault(name, []).append(len(draft.constraints))
            draft.add_constraint(constraint)

    def cost(self, amount: Any, part: str | None = None) -> None:
        """Add to the stage's cost. In a problem that maximises, this lowers the profit.

        Args:
            amount: An expression or a number. An array is summed. It may add `abs` and
                `np.maximum`, and subtract `np.minimum`. It may be quadratic, as `x**2` and
                `x @ Q @ x` are, if all the quadratic terms of the part are convex together.
            part: The name under which the env reports it in `info["costs"]`.
        """
        check("part", part, str | None)
        total, draft = Expression.of(amount).sum(), self._draft
        terms = total.terms
        check_finite("A cost", terms)
        if total.atoms and (quadratic := is_quadratic(terms, total.atoms)).any():
            earlier, atoms = draft.quadratics.get(part, (terms.where(terms.rows[:0]), {}))
            draft.quadratics[part] = earlier + terms.where(quadratic), {**atoms, **total.atoms}
            terms = terms.where(~quadratic)
        draft.costs.setdefault(part, []).append(linearise(draft, terms, total.atoms))

    def profit(self, amount: Any, part: str | None = None) -> None:
        """Add to the stage's profit. In a problem that minimises, this lowers the cost.

        Args:
            amount: An expression or a number. An array is summed. It may add `np.minimum`, and
                subtract `abs`, `np.maximum` and a convex quadratic.
            part: The name under which the env reports it in `info["costs"]`.
        """
        self.cost(-Expression.of(amount), part)

    def convex_cost(
        self, amount: Any, function: Function, slope: Function, points: Any, part: str | None = None
    ) -> None:
        """Pay a convex function of each entry of an expression.

        The env charges the function itself. The stage program holds its tangents, which lie below
        it, so a planner's bound stays valid.

        Args:
            amount: The function's argument, which must be linear.
            function: Maps an array of arguments to an array of costs.
            slope: The function's derivative, which also takes and returns arrays.
            points: Where to take the tangents. The closer they lie, the tighter the bound. Many
                cost little time.
            part: The name under which the env reports the cost in `info["costs"]`.
        """
        check_function("function", function, "values")
        check_function("slope", slope, "values")
        places = numbers("The points of a convex cost", points)
        tangents, argument = Tangents.of(function, slope, places), Expression.of(amount)
        terms = linearise(self._draft, argument.terms, argument.atoms, "convex_cost()")
        name = f"convex cost {len(self._draft.convex_costs)}"
        above, below = (
            self.variable(f"{name} {way}", high=np.tile(side.widths, (terms.size, 1)))
            for way, side in [("above", tangents.above), ("below", tangents.below)]
        )
        moved = above.sum(axis=1) - below.sum(axis=1)
        defining = Expression(terms, (terms.size,)) == tangents.anchor + moved
        self._draft.add_constraint(defining, implied=True)
        charged = above @ tangents.above.prices + below @ tangents.below.prices + tangents.height
        self.cost(charged, part)
        self._draft.convex_costs.append(
            ConvexCost(
                function, part, Terms.stack([terms, charged.terms.total()]), tangents.between
            )
        )

    def recourse(self, *variables: Expression) -> None:
        """Mark the second stage of a node that is itself a two-stage program.

        This changes no value. It tells the agent `hddp` how to take the program apart.

        Args:
            *variables: The second stage's variables. Their first axis lists its scenarios, and
                their costs must already hold the scenarios' probabilities.
        """
        self._draft.recourse += [self._whole("recourse", variable) for variable in variables]
        shapes = {self._draft.variables[name].shape[:1] for name in self._draft.recourse}
        if len(shapes) > 1 or () in shapes or set(self._draft.recourse) & set(self._draft.states):
            raise SdpgymError(
                "recourse() takes variables, not states, with a row for each scenario."
            )

    def avoid(self, amount: Any) -> None:
        """Break ties: among solutions of equal cost, take the one with the least of an amount.

        Args:
            amount: An expression, such as spilt water. An array is summed. It is not charged.
        """
        total = Expression.of(amount).sum()
        check_finite("What is avoided", total.terms)
        self._draft.avoided.append(linearise(self._draft, total.terms, total.atoms))

    def action(self, *variables: Expression | State) -> None:
        """Say which variables an env's action sets. By default it sets the outgoing states.

        The env chooses the other variables for the least cost in this stage alone. So that a
        planner loses nothing, name enough to settle the outgoing states.

        Args:
            *variables: Whole variables or states, as `variable` and `state` returned them.
        """
        self._draft.actions += [self._whole("action", variable) for variable in variables]

    def _whole(self, caller: str, variable: Expression | State) -> str:
        name = getattr(variable, "name", None)
        if name not in self._draft.variables:
            raise SdpgymError(f"{caller}() takes whole variables or states, not expressions.")
        return str(name)

    def option(self, name: str, children: Children) -> Expression:
        """Declare one of the alternatives that the node chooses between, each with its children.

        Args:
            name: A name that nothing else at this node has.
            children: The probability of each next node if this option is chosen. The node has
                no children in the `Graph`.

        Returns:
            An indicator that is 1 if this option is chosen and 0 if not. It can go wherever a
            random value can: in costs, bounds, right-hand sides and coefficients.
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
    """Give a node the program of an earlier one, which then need not be compiled again.

    Args:
        stage: The node's stage, on which nothing has been written.
        earlier: The stage whose program it takes.
        outcomes: Its own joint outcomes, with shape (outcomes, the stage's random values).
        probabilities: The probability of each.
    """
    stage._draft = replace(earlier._draft, outcomes=outcomes, probabilities=probabilities[None])


def rename(stage: Stage, names: Mapping[int, str]) -> None:
    """Have messages call variables and incoming states what a model file calls them.

    Args:
        stage: The stage that declares them.
        names: The file's names, by symbol.
    """
    stage._draft.aliases.update(names)


def _flattened(constraints: Iterable[Any]) -> Iterator[Constraint]:
    for constraint in constraints:
        if isinstance(constraint, Constraint):
            yield constraint
        elif isinstance(constraint, Iterable) and not isinstance(constraint, Expression | str):
            yield from _flattened(constraint)
        else:
            raise SdpgymError(
                f"require() takes constraints such as x <= 3, not {constraint!r:.40}. "
                "Of a state, use .incoming or .outgoing."
            )


def _shape(given: object) -> tuple[int, ...]:
    return tuple(check("shape", given if isinstance(given, tuple) else [given], list[Count]))


def numbers(what: str, given: Any) -> Array:
    """A user's value as an array of finite floats, or an error with `what` as its subject."""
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
