"""A statistical bound on a true problem, from repeated sample averages."""

from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from sdpgym.checking import PositiveCount, Seed, check
from sdpgym.errors import SdpgymError
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym_agents.scenarios.discretisation import Discretisation
from sdpgym_agents.sddp.agent import SDDP


class StatisticalBound(NamedTuple):
    """No policy beats `value` on the true problem, with 95% confidence."""

    value: float
    bounds: list[float]
    """The bound of each sampled problem."""


def statistical_bound(
    problem: PolicyGraph,
    *,
    repeats: int = 10,
    samples: int = 50,
    iterations: int = 20,
    seed: int = 0,
) -> StatisticalBound:
    """Bound independent sample averages by SDDP, and take the safe end of their mean's interval.

    On average a sampled problem's optimum is better than the true one. That holds for independent
    noise and for the time-series form on a finite horizon, and not for a lattice.

    Args:
        problem: A policy graph with continuous noise or an affine process.
        repeats: How many sampled problems to solve.
        samples: The draws for each node of a sampled problem.
        iterations: The iterations of SDDP on each.
        seed: The seed of the samples.
    """
    from scipy.special import stdtrit

    repeats = check("repeats", repeats, Annotated[PositiveCount, Field(ge=2)])
    seeds = np.random.default_rng(check("seed", seed, Seed)).choice(2**30, repeats, replace=False)
    bounds = []
    for own in seeds.tolist():
        finite = Discretisation(problem, seed=own, samples=samples)
        if finite.method == "lattice" or not problem.horizon:
            raise SdpgymError(
                f"{problem.name} has no statistical bound: it needs a finite horizon, and a "
                "lattice's optimum may lie on either side of the true one."
            )
        bounds.append(SDDP(finite.graph, seed=own).learn(iterations=iterations).result.value or 0.0)
    margin = stdtrit(repeats - 1, 0.95) * np.std(bounds, ddof=1) / repeats**0.5
    return StatisticalBound(float(np.mean(bounds) - problem.sign * margin), bounds)
