"""The endless newsvendor of Ju and Lan: plain, averse to mismatch, and with assembly."""

from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdpgym.checking import Discount, NonNegative, Positive, PositiveCount, Real, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import absolute
from sdpgym.model.columns import Array
from sdpgym.model.graph.expressions import Expression
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.model.processes import Sampled, normal
from sdpgym.problems.history import read_history

Size = Annotated[PositiveCount, Field(le=1000)]
_TANGENTS = 100


class Newsvendor(PolicyGraph):
    """An endless inventory of one good, whose optimum has a closed form.

    Description: Demand is taken from stock. `holding` is paid on what is left and `penalty` on
        what is owed, and then any amount is ordered and arrives. The best policy orders up to
        the demand's quantile (penalty - unit_cost * (1 / discount - 1)) / (penalty + holding).
    Observation: node, which is 0 in the first period and then 1, the stock, and the demand.
    Action: The stock after ordering, from `-capacity` at -1 to `capacity` at 1. Stock cannot be
        sent back, so a request for less than is left orders nothing.
    Reward: Minus the parts `ordering`, `holding` and `backlog`.
    End: Truncated once the discount leaves 1e-6.
    Source: Ju and Lan, "Dual dynamic programming for stochastic programs over an infinite
        horizon", section 5.2.

    Args:
        discount: The discount for each period.
        unit_cost: The cost of each unit ordered.
        holding: The cost of each unit left after demand.
        penalty: The cost of each unit owed after demand.
        capacity: The most stock, and the most backlog, after ordering.
        initial_stock: The stock before the first demand.
        first_demand: The demand of the first period, which is certain.
        demand_mean: The mean of later demands, which are normal and not below 0.
        demand_std: Their standard deviation.
        data: The path of a demand history, from which later demands are then drawn.
    """

    @checked
    def __init__(
        self,
        *,
        discount: Discount = 0.9906,
        unit_cost: NonNegative = 2,
        holding: NonNegative = 0.2,
        penalty: NonNegative = 2.8,
        capacity: Positive = 100,
        initial_stock: Real = 0,
        first_demand: NonNegative = 5.5,
        demand_mean: NonNegative = 16,
        demand_std: NonNegative = 2.56,
        data: str | None = None,
    ) -> None:
        if abs(initial_stock) > capacity:
            raise SdpgymError(f"initial_stock must lie within the capacity, ±{capacity:g}.")
        law: Any = Sampled(partial(_demand, demand_mean, demand_std))
        if data is not None:
            for name in self.parameters.keys() & {"demand_mean", "demand_std"}:
                raise SdpgymError(f"With data, the history is the demand. Leave out {name}.")
            law = read_history(data, whole=False)
            demand_std = float(law.probabilities @ (law.array - law.mean) ** 2) ** 0.5
            self.arguments = {**self.arguments, "data": absolute(data)}
        self._backlog, self._capacity, self._demand_std = penalty, capacity, demand_std

        def build(stage: Stage, node: str) -> None:
            stock = stage.state("stock", initial=initial_stock, low=-capacity, high=capacity)
            demand = stage.random("demand", [first_demand] if node == "first" else law)
            order, held, owed = map(stage.variable, ["order", "held", "owed"])
            left = stock.incoming - demand
            stage.require(held - owed == left, stock.outgoing == left + order)
            stage.cost(unit_cost * order, "ordering")
            stage.cost(holding * held, "holding")
            stage.cost(penalty * owed, "backlog")
            self._extend(stage, node, left, owed)

        onward = {"later": discount}
        super().__init__(build, Graph({"first": 1}, {"first": onward, "later": onward}))

    def _extend(self, stage: Stage, node: str, left: Expression, owed: Expression) -> None:
        """Add a subclass's costs to a stage, given the net stock and the backlog after demand."""


class RiskAverseNewsvendor(Newsvendor):
    """The newsvendor with a quadratic penalty on a stock that is far from 0 after demand.

    Description: As Newsvendor, plus `mismatch_penalty * max(0, y**2 - tolerance)` on the
        stock y after demand. The env charges that. Planners see tangents, so bounds stay valid.
    Observation: As in Newsvendor.
    Action: As in Newsvendor.
    Reward: As in Newsvendor, and minus the part `mismatch`.
    End: As in Newsvendor.
    Source: Ju and Lan, section 5.3.

    Args:
        mismatch_penalty: The weight of the quadratic penalty.
        tolerance: The square of the largest stock or backlog that is not penalised.
        others: The parameters of Newsvendor.
    """

    @checked
    def __init__(
        self, *, mismatch_penalty: NonNegative = 100, tolerance: NonNegative = 5, **others: Any
    ) -> None:
        self._penalty, self._tolerance = mismatch_penalty, tolerance
        super().__init__(**others)

    def _extend(self, stage: Stage, node: str, left: Expression, owed: Expression) -> None:
        # Even steps where a good policy keeps the stock, and ever wider ones beyond.
        edge = self._tolerance**0.5 * (1 + 1e-9)
        near = edge + 3 * self._demand_std + 1e-3 * self._capacity
        far = np.geomspace(near, max(near, 2 * self._capacity), _TANGENTS // 2)
        sizes = np.concatenate([np.linspace(edge, near, _TANGENTS), far])
        function, slope = (partial(f, self._penalty, self._tolerance) for f in (_mismatch, _slope))
        stage.convex_cost(left, function, slope, [*-sizes, 0, *sizes], "mismatch")


class Assembly(Newsvendor):
    """The newsvendor who can meet a shortage with products assembled from parts.

    Description: A two-stage program takes the place of the backlog cost. Seeing the shortage and
        the parts' prices, the vendor buys parts. In each of `scenarios` equally likely cases,
        every product then has an assembly cost and a limit. Each unit assembled spares the
        backlog cost of one unit, and parts left over fetch a salvage price. A period is charged
        the mean over the cases. The stock moves as in Newsvendor.
    Observation: node, the stock, the demand, and each part's price.
    Action: As in Newsvendor. The env buys the parts and assembles at the least cost.
    Reward: As in Newsvendor, and minus the parts `parts` and `assembly`, which is net of the
        backlog spared and the salvage.
    End: As in Newsvendor.
    Source: Ju and Lan, section 5.5.

    Args:
        products: How many products can be assembled.
        parts: How many kinds of part there are.
        scenarios: The number of equally likely cases in the assembly stage.
        instance_seed: Draws the recipes, the parts' mean prices and the cases, of which the paper
            gives none. A price lies evenly within half of its mean.
        others: The parameters of Newsvendor.
    """

    @checked
    def __init__(
        self,
        *,
        products: Size = 5,
        parts: Size = 10,
        scenarios: Size = 10,
        instance_seed: Seed = 0,
        **others: Any,
    ) -> None:
        rng = np.random.RandomState(instance_seed)  # whose streams NumPy promises never to change
        self.recipes = rng.randint(0, 3, (products, parts))
        self.recipes[np.arange(products), rng.randint(parts, size=products)] += 1
        self.prices = rng.uniform(0.5, 1.5, parts) * 0.7 / self.recipes.sum(axis=1).mean()
        self.salvage = 0.3 * self.prices
        self.assembly_costs = rng.uniform(0.1, 1.5, (scenarios, products))
        self.limits = rng.uniform(0, 10 / products, (scenarios, products))
        super().__init__(**others)

    def _extend(self, stage: Stage, node: str, left: Expression, owed: Expression) -> None:
        cases, parts = len(self.limits), len(self.prices)
        law = Sampled(partial(_prices, self.prices), parts)
        price = stage.random("price", [self.prices] if node == "first" else law)
        most = self.limits.max(axis=0) @ self.recipes
        bought, made = stage.variable("bought", high=most), stage.variable("made", high=self.limits)
        used = made @ self.recipes
        stage.require(used <= bought, made.sum(axis=1) <= owed)
        stage.cost(price * bought, "parts")
        stage.cost((self.assembly_costs - self._backlog) * made / cases, "assembly")
        stage.profit(self.salvage * (bought - used) / cases, "assembly")
        stage.recourse(made)


def _demand(mean: float, std: float, uniforms: Array) -> Array:
    return np.maximum(mean + std * normal(uniforms[:, 0]), 0)


def _prices(means: Array, uniforms: Array) -> Array:
    return np.asarray(means * (0.5 + uniforms))


def _mismatch(penalty: float, tolerance: float, stock: Array) -> Array:
    return np.asarray(penalty * np.maximum(stock**2 - tolerance, 0))


def _slope(penalty: float, tolerance: float, stock: Array) -> Array:
    return np.where(stock**2 > tolerance, 2 * penalty * stock, 0)
