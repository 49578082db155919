"""A power system's figures, and the built-in Brazilian system."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from importlib import resources
from typing import Any

import numpy as np

from sdpgym.model.columns import Array
from sdpgym.model.processes import PeriodicVAR

MONTHS = 12


@dataclass(frozen=True)
class System:
    """Regions, each with one reservoir, and any number of hubs that only pass energy on."""

    storage: Array
    initial_storage: Array
    first_inflow: Array
    hydro_capacity: Array
    demand: Array
    """Shape (months, regions)."""
    deficit: Array
    """Shape (tiers, 2): the price, and the share of demand."""
    thermal: Sequence[Array]
    """For each region, shape (plants, 3): the least and most output, and the price."""
    exchange: Array
    exchange_cost: Array
    """Like `exchange`, from the row's node to the column's. Regions come first, then hubs."""
    inflows: Array
    """Shape (months, outcomes, regions). A month's outcomes are equally likely."""
    record: Array
    """Shape (steps, regions): the inflows in order from a January, with NaN for a gap."""


def _built_in() -> dict[str, Any]:
    text = resources.files(__package__).joinpath("brazil.json").read_text(encoding="utf-8")
    figures: dict[str, Any] = json.loads(text)
    return figures


def brazil(outcomes: int, seed: int) -> System:
    """The built-in system, with a seeded sample of each month's lognormal inflows."""
    figures = _built_in()
    means, covariances = (np.array(figures[f"log_inflow_{x}"]) for x in ("mean", "covariance"))
    names = {field.name for field in fields(System)} & figures.keys() - {"thermal"}
    return System(
        **{name: np.array(figures[name], float) for name in names},
        thermal=[np.array(fleet) for fleet in figures["thermal"]],
        inflows=sample_lognormal(means, covariances, outcomes, seed),
        record=np.zeros((0, means.shape[1])),
    )


def brazil_yearly_fit() -> tuple[Array, Array]:
    """`fit_lognormal` of the record's yearly means, as if a year had one month."""
    figures = _built_in()
    return np.array(figures["log_yearly_mean"]), np.array(figures["log_yearly_covariance"])


def sample_lognormal(means: Array, covariances: Array, outcomes: int, seed: int) -> Array:
    """A sample of inflows whose logarithms have exactly the given means.

    Args:
        means: The means of the logarithms, with shape (months, regions).
        covariances: Their covariances, with shape (months, regions, regions).
        outcomes: The size of each month's sample.
        seed: Chooses the sample.

    Returns:
        The inflows, with shape (months, outcomes, regions).
    """
    # RandomState, because NumPy promises that its streams never change.
    normal = np.random.RandomState(seed).standard_normal((len(means), outcomes, means.shape[1]))
    normal -= normal.mean(axis=1, keepdims=True)
    logs = means[:, None] + normal @ np.linalg.cholesky(covariances).transpose(0, 2, 1)
    return np.asarray(np.exp(logs).round(2))


def brazil_process() -> PeriodicVAR:
    """The built-in system's inflows as a process."""
    figures = _built_in()
    fitted = {name: figures[f"process_{name}"] for name in ("level", "gamma", "covariance")}
    return PeriodicVAR(figures["first_inflow"], **fitted)


def fit_lognormal(inflows: Array) -> tuple[Array, Array]:
    """For each month, the mean and the covariance across regions of the inflows' logarithms."""
    logs = np.log(inflows)
    return logs.mean(axis=1), np.array([np.atleast_2d(np.cov(month.T)) for month in logs])


def merge_fleet(fleet: Array, most: int) -> Array:
    """A fleet as at most `most` price blocks, with the same output range and cost at full output.

    Neighbours in price are joined by Ward's rule, weighted by the output that they can vary.
    """
    blocks = fleet[np.argsort(fleet[:, 2], kind="stable")]
    while len(blocks) > most:
        room, price = blocks[:, 1] - blocks[:, 0], blocks[:, 2]
        weight = room[:-1] * room[1:] / np.maximum(room[:-1] + room[1:], 1e-9)
        first = int((weight * np.diff(price) ** 2).argmin())
        pair = blocks[first : first + 2]
        joined = [*pair[:, :2].sum(axis=0), np.average(pair[:, 2], weights=pair[:, 1] + 1e-9)]
        blocks = np.vstack([blocks[:first], joined, blocks[first + 2 :]])
    return blocks
