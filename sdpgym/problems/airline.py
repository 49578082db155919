"""Accepting bookings on a hub's network of flights."""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import special

from sdpgym.checking import Count, PositiveCount, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import absolute
from sdpgym.formats.folders import Folder, Sheet
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.model.processes import MarkovProcess

ITINERARIES = ("AH", "HA", "BH", "HB", "CH", "HC", "AHB", "BHA", "AHC", "CHA", "BHC", "CHB")
CLASSES = ("B1", "B2", "E1", "E2", "E3", "E4")
_DAYS_OUT = (182, 126, 84, 56, 35, 21, 14, 10, 7, 5, 3, 2, 1, 0)
_CANCELLED = (0.1, 0.1, 0.1, 0.1, 0.05, 0.05, 0.05, 0.05, 0, 0, 0, 0)
_COLUMNS = ("k", "theta", "a", "b", "fare")


class Airline(PolicyGraph):
    """Seats on six flights are sold in six fare classes, over 14 dates before departure.

    Description: At each date the requests since the last are seen, and some are accepted. A fixed
        share of each product's bookings, rounded, cancels with a full refund. The rest must fit
        each leg's business and economy cabins. A product's total demand is gamma and arrives by
        a beta curve; requests are drawn from what the earlier ones imply, so nothing is hidden.
    Observation: period, bookings and cancellations so far, then each product's new requests and
        its requests so far. Products run through the classes of each itinerary in turn.
    Action: The requests to accept for each product, rounded to whole numbers.
    Reward: Minus the parts `fares` and `refunds`.
    End: Terminated after the last date.
    Source: The MSPPy paper, section 16.3. As we read it, demand is scaled by one less the
        cancellation rate.

    Args:
        itineraries: How many of the 12 itineraries are sold, counted from the first.
        dates: How many of the 14 booking dates there are, evenly spread.
        business_seats: The business seats on each flight.
        economy_seats: The economy seats on each flight.
        instance_seed: Draws the built-in demands and fares, which resemble the paper's.
        data: A folder with airFare.csv, whose columns are the itinerary, the class, and then k and
            theta of the gamma demand, a and b of the beta curve, and the fare.
    """

    @checked
    def __init__(
        self,
        *,
        itineraries: Annotated[PositiveCount, Field(le=len(ITINERARIES))] = 12,
        dates: Annotated[PositiveCount, Field(ge=2, le=len(_DAYS_OUT))] = 14,
        business_seats: Count = 24,
        economy_seats: Count = 215,
        instance_seed: Seed = 0,
        data: str | None = None,
    ) -> None:
        if data is not None and "instance_seed" in self.parameters:
            raise SdpgymError("With data, nothing is drawn. Leave out instance_seed.")
        self.arguments = {**self.arguments, "data": absolute(data)}
        products = [(route, kind) for route in ITINERARIES[:itineraries] for kind in CLASSES]
        figures = (
            _drawn(instance_seed)[:, : len(products)] if data is None else _read(data, products)
        )
        self._rows = [[*p, *own] for p, own in zip(products, figures.T.tolist(), strict=True)]
        k, theta, a, b, fares = figures
        rates = np.repeat(_CANCELLED[:itineraries], len(CLASSES))
        days = np.array(_DAYS_OUT)[np.linspace(0, len(_DAYS_OUT) - 1, dates).round().astype(int)]
        arrived = special.betainc(a, b, 1 - days[:, None] / days[0])
        step = partial(_requests, k, theta * (1 - rates), arrived)
        self.process = MarkovProcess(np.zeros(2 * len(k)), step, len(k), len(k))
        cabins = [(leg, cabin) for leg in ITINERARIES[:6] for cabin in "BE"]
        uses = np.array(
            [[leg in r and c[0] == cabin for r, c in products] for leg, cabin in cabins]
        )
        seats = np.array([business_seats if cabin == "B" else economy_seats for _, cabin in cabins])
        some = np.flatnonzero(rates)
        most = 2 * max(business_seats, economy_seats)

        def build(stage: Stage, date: int) -> None:
            booked = stage.state("booked", initial=0 * k, high=most, integer=True)
            cancelled = stage.state("cancelled", initial=0 * some, high=most, integer=True)
            accepted = stage.variable(
                "accepted", high=stage.process("requests", self.process), integer=True
            )
            stage.require(booked.outgoing == booked.incoming + accepted)
            # Rounding half up. The rates are twentieths, so 0.49 excludes the half below.
            rounding = cancelled.outgoing - rates[some] * booked.outgoing[some]
            stage.require(rounding <= 0.5, rounding >= -0.49)
            stage.require(uses @ booked.outgoing - uses[:, some] @ cancelled.outgoing <= seats)
            stage.profit(fares * accepted, "fares")
            stage.cost(fares[some] * (cancelled.outgoing - cancelled.incoming), "refunds")
            stage.action(accepted)

        super().__init__(build, Graph.linear(dates), sense="max")

    def sheets(self) -> dict[str, Sheet]:
        """The table of a `data` folder."""
        return {"airFare": [["itinerary", "class", *_COLUMNS], *self._rows]}


def _requests(
    k: Array, theta: Array, arrived: Array, date: int, states: Array, uniforms: Array
) -> Array:
    """Draw a date's requests, which are negative binomial given those so far, by inversion."""
    so_far = states[:, len(k) :]
    scale = theta * (arrived[date] - arrived[date - 1]) / (1 + theta * arrived[date - 1])
    shape, ratio = (k + so_far).ravel(), np.tile(scale / (1 + scale), len(states))
    term = (1 - ratio) ** shape
    counts, left, rows = np.zeros(len(term)), uniforms.ravel() - term, np.arange(len(term))
    while len(rows := rows[(left[rows] > 0) & (term[rows] > 0)]):
        term[rows] *= ratio[rows] * (shape[rows] + counts[rows]) / (counts[rows] + 1)
        counts[rows] += 1
        left[rows] -= term[rows]
    new = counts.reshape(so_far.shape)
    return np.hstack([new, so_far + new])


def _drawn(seed: int) -> Array:
    """Random products, with a row for each of _COLUMNS.

    Cheap classes have more demand and book earlier, and connections cost more.
    """
    rng, size = np.random.RandomState(seed), (len(ITINERARIES), len(CLASSES))
    rank = np.broadcast_to(np.arange(len(CLASSES)), size)
    legs = np.array([[len(route) - 1] for route in ITINERARIES])
    k = np.array([2.7, 2.7, 8, 11, 18, 25]) * rng.uniform(0.7, 1.3, size)
    fares = 500 * 0.72**rank * legs**0.7 * rng.uniform(0.9, 1.1, size)
    figures = k, 1.5 - rank / 10, 12 * 0.7**rank, 1.5 + rank / 2, fares.round()
    return np.reshape(figures, (len(_COLUMNS), -1))


def _read(path: str, products: list[tuple[str, str]]) -> Array:
    table = Folder(path)["airFare"]
    rows = [table.row(route.lower(), kind.lower()) for route, kind in products]
    figures = np.array([table.column(name, rows=rows) for name in _COLUMNS])
    for column, row in np.argwhere(figures[:4] == 0):
        raise SdpgymError(
            f"{table.place(rows[row], _COLUMNS[column])}: the value must be positive."
        )
    return figures
