"""What the readers of model files share: stage programs by name, and the graph made of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.formats import limits
from sdpgym.formats.files import absolute
from sdpgym.lp.terms import FIXED, ONE, Terms
from sdpgym.model.columns import Array
from sdpgym.model.graph.constraints import Constraint
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage, rename, repeat
from sdpgym.model.graph.topology import Graph
from sdpgym.model.problem import Sense

Factors: TypeAlias = tuple[str, ...]
"""The random values of a product, sorted."""
Sum: TypeAlias = list[tuple[str | None, Factors, float]]
"""Terms, each a variable or None, times random values, times a number."""
Scenario: TypeAlias = list[tuple[str, Mapping[str, float]]]
"""Nodes in turn, each with its random values."""
NO_LIMIT = 1e20


@dataclass
class Column:
    """The domain of a decision variable."""

    low: float = -math.inf
    high: float = math.inf
    integer: bool = False


class FileRow(NamedTuple):
    """A constraint: a sum that is at most 0, or equal to 0."""

    terms: Sum
    name: str
    """The file's name for it, which may be empty."""
    flipped: bool = False
    """Whether the file states the negative of the sum, with a lower limit."""


@dataclass(eq=False)
class Subproblem:
    """A stage program in a file's own names."""

    columns: dict[str, Column] = field(default_factory=dict)
    states: dict[str, tuple[str, str]] = field(default_factory=dict)
    """Each state's incoming variable, which is no column, and its outgoing one."""
    randoms: list[str] = field(default_factory=list)
    objective: Sum = field(default_factory=list)
    quadratic: list[tuple[str, str, float]] = field(default_factory=list)
    """The objective's further terms, each two variables times a number."""
    inequalities: list[FileRow] = field(default_factory=list)
    equalities: list[FileRow] = field(default_factory=list)
    named_bounds: list[tuple[str, str, float, float, float]] = field(default_factory=list)
    """Named constraints that became bounds, to be written again: name, column, factor, limits."""

    def require(self, terms: Sum, low: float, high: float, name: str = "") -> None:
        """Add a constraint. One on a multiple of a single column becomes that column's bounds.

        Args:
            terms: The sum to constrain.
            low: Its lower limit, which may be minus infinity.
            high: Its upper limit, which may be infinity.
            name: The file's name for the constraint.
        """
        if len(terms) == 1 and terms[0][0] in self.columns and terms[0][2] and not terms[0][1]:
            column, ends = self.columns[str(terms[0][0])], [low / terms[0][2], high / terms[0][2]]
            least, most = ends if terms[0][2] > 0 else ends[::-1]
            column.low, column.high = max(column.low, least), min(column.high, most)
            if math.isclose(column.low, column.high, rel_tol=1e-14):  # the division has rounded
                column.low = column.high = max(column.low, column.high)
            if name and (low > -NO_LIMIT or high < NO_LIMIT):
                self.named_bounds.append((name, str(terms[0][0]), terms[0][2], low, high))
        elif low == high:
            self.equalities.append(FileRow([*terms, (None, (), -high)], name))
        else:
            for sign, end in (1, high), (-1, low):
                if sign * end < NO_LIMIT:
                    row = [*scaled(terms, sign), (None, (), -sign * end)]
                    self.inequalities.append(FileRow(row, name, flipped=sign < 0))

    @property
    def products(self) -> list[Factors]:
        """Each random value, and each product of them that is used."""
        rows = [self.objective, *(row.terms for row in self.inequalities + self.equalities)]
        used = (factors for row in rows for _, factors, _ in row if factors)
        return list(dict.fromkeys([*((name,) for name in self.randoms), *used]))


def scaled(terms: Sum, factor: float) -> Sum:
    """A sum times a number."""
    return [(name, factors, factor * number) for name, factors, number in terms]


class FileNode(NamedTuple):
    """A node as a file states it."""

    subproblem: Subproblem
    outcomes: Sequence[Mapping[str, float]]
    probabilities: Sequence[float]
    children: Mapping[str, float]


class FileGraph(PolicyGraph):
    """A policy graph from a model file. Nodes of one subproblem share all but their outcomes.

    Args:
        source: The file's path, as the user gave it.
        name: The model's name in the file, which may be empty.
        sense: Whether the file minimises or maximises.
        initial: The initial value of each state.
        root: The probability of each first node.
        nodes: The nodes by name.
    """

    def __init__(
        self,
        source: str,
        name: str,
        sense: Sense,
        initial: Mapping[str, float],
        root: Mapping[str, float],
        nodes: Mapping[str, FileNode],
    ) -> None:
        self.source, self._initial_by_name, self._file_nodes = source, initial, nodes
        self.scenarios: list[Scenario] = []
        """The file's validation scenarios."""
        self.checksum, self.absolute_source = "", str(absolute(source))
        self._products = {s: s.products for s in {node.subproblem: None for node in nodes.values()}}
        self._check_size()
        # A state and a random value have one name at every node, so they choose first.
        self._taken = dict.fromkeys(initial)
        every = dict.fromkeys(product for own in self._products.values() for product in own)
        self._random_names = {p: unused("*".join(p), self._taken) for p in every}
        self._written: dict[Subproblem, Stage] = {}
        self.expressions: dict[Subproblem, dict[str, Expression]] = {}
        """What each of a subproblem's variables has become."""
        graph = Graph(root, {label: node.children for label, node in nodes.items()})
        self.sense = sense
        try:
            with np.errstate(over="raise", invalid="raise"):
                super().__init__(self._build, graph, sense=sense, name=name or "model")
        except SdpgymError as error:
            raise type(error)(f"{source}: {error}") from None
        except FloatingPointError:
            raise SdpgymError(f"{source}: its numbers are too far apart to compute with.") from None
        self._written.clear()

    def _check_size(self) -> None:
        source, nodes = self.source, self._file_nodes.values()
        limits.within(source, len(self._initial_by_name), limits.STATES, "states")
        limits.within(
            source, sum(len(s.columns) for s in self._products), limits.VARIABLES, "variables"
        )
        width = len({product for own in self._products.values() for product in own})
        cells = sum(
            len(node.subproblem.columns) + len(node.probabilities) * width for node in nodes
        )
        limits.within(
            source, cells, limits.GRAPH_CELLS, "variables and random numbers at its nodes"
        )

    def has(self, label: str) -> bool:
        """Whether the file lists a node, which may be one that is never reached.

        Args:
            label: The node's name.
        """
        return label in self._file_nodes

    def subproblem(self, label: str) -> Subproblem:
        """A node's stage program as the file states it.

        Args:
            label: The node's name.
        """
        return self._file_nodes[label].subproblem

    def random_values(self, label: str, support: Mapping[str, float]) -> Array:
        """The graph's vector of random values, which also holds the products of the file's.

        Args:
            label: The name of a node.
            support: The value of each of the file's random variables at that node.
        """
        values = np.zeros(len(self.randoms.names))
        products = self._products[self.subproblem(label)]
        places = [self.randoms.blocks[self._random_names[product]].item() for product in products]
        values[places] = _evaluated(products, [support])[0]
        return values

    def _build(self, stage: Stage, label: str) -> None:
        subproblem, outcomes, probabilities, _ = self._file_nodes[label]
        if subproblem not in self._written:
            self._write(stage, subproblem)
            self._written[subproblem] = stage
        values = _evaluated(self._products[subproblem], outcomes)
        repeat(stage, self._written[subproblem], values, np.array(probabilities))

    def _write(self, stage: Stage, subproblem: Subproblem) -> None:
        named, passed = self._declare(stage, subproblem)
        parameters: dict[Factors, int] = {(): FIXED}
        for product in self._products[subproblem]:
            value = stage.random(self._random_names[product], [0.0])
            parameters[product] = value.terms.parameters.item()
            if len(product) == 1 and product[0] not in named:
                named[product[0]] = value
        symbols = {name: value.terms.symbols.item() for name, value in named.items()} | {None: ONE}

        def terms(rows: Sequence[Sum]) -> Terms:
            listed = [
                (i, symbols[v], parameters[f]) for i, row in enumerate(rows) for v, f, _ in row
            ]
            numbers = np.array([number for row in rows for _, _, number in row], float)
            places, names, factors = np.array(listed, int).reshape(-1, 3).T
            return Terms(len(rows), places, names, factors, numbers)

        for rows, equality in (subproblem.inequalities, False), (subproblem.equalities, True):
            stage.require(_constraint(terms([row.terms for row in rows]), rows, equality))
        stage.require(outgoing == named[name] for outgoing, name in passed)
        stage.cost(Expression(terms([subproblem.objective]).times(self.sign), ()))
        if subproblem.quadratic:
            *pairs, numbers = zip(*subproblem.quadratic, strict=True)
            left, right = (Terms.diagonal([symbols[name] for name in side]) for side in pairs)
            products = Expression(left, (left.size,)) * Expression(right, (right.size,))
            stage.cost(self.sign * np.array(numbers) * products)
        self.expressions[subproblem] = named
        rename(stage, {symbols[name]: name for name in named if symbols[name] != ONE})

    def _declare(
        self, stage: Stage, subproblem: Subproblem
    ) -> tuple[dict[str, Expression], list[tuple[Expression, str]]]:
        """The variables by name, and the outgoing states that only copy another variable."""
        named: dict[str, Expression] = {}
        passed, taken = [], dict(self._taken)
        for name, initial in self._initial_by_name.items():
            entering, leaving = subproblem.states[name]
            own = leaving in subproblem.columns and leaving not in named
            column = subproblem.columns[leaving] if own else Column()
            state = stage.state(name, initial=initial, **vars(column))
            named[entering] = state.incoming
            if own:
                named[leaving] = state.outgoing
            else:
                passed.append((state.outgoing, leaving))
        for name, column in subproblem.columns.items():
            if name not in named:
                named[name] = stage.variable(unused(name, taken), **vars(column))
        return named, passed

    def __repr__(self) -> str:
        return self.source


def _constraint(terms: Terms, rows: Sequence[FileRow], equality: bool) -> Constraint:
    """A file's rows as one constraint, which messages show with the variables on the left."""
    flipped = np.array([row.flipped for row in rows], bool)
    subtracted = (terms.symbols == ONE) != flipped[terms.rows]
    return Constraint(terms, equality, (len(rows),), subtracted, flipped, [r.name for r in rows])


def _evaluated(products: Sequence[Factors], outcomes: Sequence[Mapping[str, float]]) -> Array:
    """Shape (outcomes, products): each product of random values in each outcome."""
    try:
        rows = [[math.prod(map(seen.__getitem__, p)) for p in products] for seen in outcomes]
    except KeyError as error:
        raise SdpgymError(
            f"the random value {error.args[0]!r:.60} is used, but not given."
        ) from None
    values = np.array(rows, float).reshape(len(outcomes), len(products))
    if not (abs(values) <= limits.LARGEST).all():
        raise SdpgymError("a product of random values is too large to compute with.")
    return values


def unused(name: str, taken: dict[str, None]) -> str:
    """A name that is not yet in `taken`, to which it is added: `name`, or that with a number."""
    found = name or "unnamed"
    while found in taken:
        found = f"{found}#{len(taken)}"
    taken[found] = None
    return found


def summing_to_one(probabilities: Sequence[float], tolerance: float, what: str) -> list[float]:
    """Probabilities scaled to sum to exactly 1, or an error if they are not close to that.

    Args:
        probabilities: As the file has them.
        tolerance: How far from 1 their sum may be.
        what: What to call them in the error.
    """
    if abs((total := math.fsum(probabilities)) - 1) > tolerance:
        raise SdpgymError(f"{what} sum to {total:.10g}; they must sum to 1.")
    return [p / total for p in probabilities]
