"""Problems as users write them. Stored policies and fingerprints of these lie beside this file."""

import numpy as np
from scipy import stats

import sdpgym
from sdpgym.model import Between, Chance, Variable, maximum
from sdpgym.problems import problem_class

HOLDING = 0.5


class Kiosk(sdpgym.DynamicProgram):
    actions = (Variable("order", 0, 3),)
    initial_state = (0,)
    criterion = sdpgym.Finite(3)

    def __init__(self, room=5):
        self.variables = (Variable("stock", 0, room),)
        self.room = room
        self.price = lambda order: 2 * order

    def options(self, period, state):
        return (Between(0, np.minimum(self.room - state[0], 3)),)

    def decide(self, period, state, action):
        return (state[0] + action[0],), {"cost": self.price(action[0])}

    def chances(self, period):
        return [Chance({0: 0.25, 2: 0.75}, self.sell, on=(0,))]

    def sell(self, stock, demand):
        left, short = [maximum(sign * (stock[0] - demand), 0) for sign in (1, -1)]
        return (left,), {"cost": HOLDING * left + 5 * short}


def tabulated():
    return sdpgym.dynamic_program(
        initial_state="dry",
        actions=lambda period, state: ["wait", "water"],
        noise={"dry": 0.7, "wet": 0.3},
        transition=lambda period, state, action, weather: weather,
        cost=lambda period, state, action, weather: (
            1 if action == "water" else 3 * (state == "dry")
        ),
        criterion=sdpgym.Finite(4),
    )


def shop(demand):
    def build(stage, node):
        stock = stage.state("stock", initial=0, high=50)
        rush, bought = stage.variable("rush"), stage.variable("bought", high=20)
        draw = stage.process if isinstance(demand, sdpgym.processes.MarkovProcess) else stage.random
        stage.require(stock.outgoing <= stock.incoming + bought + rush - draw("d", demand))
        stage.cost(bought + 4 * rush)

    return sdpgym.PolicyGraph(build, sdpgym.Graph.linear(2))


def subclass(name):
    parent = problem_class(name)
    return lambda: type(f"My{name}", (parent,), {"__module__": __name__, "tax": 2})()


DISCRETE = ["SmallInventory", "LotSizing", "LostSales", "BowserFuel", "BowserLocation"]
DISCRETE += ["Cheese", "CheeseAdvertising", "Tiger"]
PROBLEMS = {
    "kiosk": Kiosk,
    "large kiosk": lambda: Kiosk(2_000_000),
    "tabulated": tabulated,
    "graph": lambda: shop([10, 30]),
    "scipy graph": lambda: shop(stats.uniform(10, 20)),
    "sampled graph": lambda: shop(sdpgym.processes.Sampled(lambda u: 10 + 20 * u[:, 0])),
} | {f"subclass of {name}": subclass(name) for name in DISCRETE}
