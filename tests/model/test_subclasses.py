import numpy as np
import pytest
from scipy import stats

import sdpgym
from sdpgym.checking import check_function
from sdpgym.model import Between, Chance, Conditional, Variable, maximum
from support import refused


class Shop(sdpgym.DynamicProgram):
    variables = (Variable("stock", 0, 5),)
    actions = (Variable("order", 0, 5),)
    initial_state = (0,)
    criterion = sdpgym.Finite(3)
    price = 2

    def options(self, period, state):
        return (Between(0, 5 - state[0]),)

    def decide(self, period, state, action):
        return (state[0] + action[0],), {"cost": self.price * action[0]}

    def chances(self, period):
        return [Chance(self.demand(), lambda stock, d: ((maximum(stock[0] - d, 0),), {}), on=(0,))]

    def demand(self):
        return [0, 1]


def shop(**changes):
    return type("Shop", (Shop,), changes)()


def test_the_fingerprint_covers_class_attributes_and_distributions():
    shops = [shop(), shop(price=3), shop(demand=lambda _: [0, 2])]
    shops += [shop(law=stats.norm(mean)) for mean in (1, 2)]
    assert len({one.fingerprint for one in shops}) == 5
    used = shop()
    sdpgym.evaluate(used, lambda seen: 1, 2)
    assert used.fingerprint == shops[0].fingerprint


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parts": ("other",)}, r"reports \['cost'\]"),
        ({"sense": "maximize"}, "sense"),
        ({"criterion": 5}, "criterion"),
        ({"initial_state": 0}, "initial_state"),
        ({"actions": (Variable("order", -3, 3),)}, "count from 0"),
        ({"options": lambda *_: Between(0, 1)}, "must give a tuple"),
        ({"options": lambda *_: (Between(0, 9),)}, "outside 0 to 5"),
        ({"options": lambda _, period, state: (Between(period, 0),)}, "dead end.*period 1"),
        ({"options": lambda *_: (Between(0, 5),)}, "stock cannot be"),
        ({"demand": lambda _: Conditional(2, lambda _: np.array([0.5, 0.9]))}, "sum to 1"),
        ({"price": np.nan}, "NaN"),
    ],
)
def test_evaluation_names_a_misstatement(changes, cause):
    with refused(cause):
        sdpgym.evaluate(shop(**changes), lambda seen: 5, 10)


def test_an_env_names_an_undeclared_part_and_a_class():
    env = sdpgym.make(shop(parts=("other",)))
    env.reset(seed=0)
    with refused("List every name"):
        env.step(1)
    with refused("Call the class"):
        sdpgym.make(Shop)


def test_the_fingerprint_of_a_subclass_covers_what_it_adds():
    class Mine(type(sdpgym.problem("SmallInventory"))):
        def __init__(self, extra):
            super().__init__()
            self.extra = extra

    extras = [
        {(0, 1): 3},
        {(0, 1): 4},
        {1},
        {2},
        range(3),
        range(4),
        sdpgym.Finite(1),
        sdpgym.Finite(2),
    ]
    assert len({Mine(extra).fingerprint for extra in extras * 2}) == len(extras)


def test_a_function_without_a_signature_is_taken_on_trust():
    check_function("cost", max, "first, second")
    with refused("function of \\(first, second\\)"):
        check_function("cost", abs, "first, second")
