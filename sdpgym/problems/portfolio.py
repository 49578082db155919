"""Rebalancing a portfolio whose market follows an AR-GARCH process."""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from sdpgym.checking import NonNegative, Positive, PositiveCount, Real, Seed, checked
from sdpgym.errors import SdpgymError
from sdpgym.formats.files import absolute
from sdpgym.formats.folders import Folder, Sheet, labelled
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.stage import Stage
from sdpgym.model.graph.topology import Graph
from sdpgym.model.processes import ARGarch, Sampled, normal

_MARKET = {"mu": 0.0035, "phi": -0.14, "omega": 3e-5, "alpha_1": 0.2, "alpha_2": 0.7}
_ARCH_NAMES = dict(zip(_MARKET, ["const", "y[1]", "omega", "alpha[1]", "beta[1]"], strict=True))
_MOST_GROWTH = 1000  # no episode comes near it, and it lets a planner derive its bound


class Portfolio(PolicyGraph):
    """Weekly trading of 100 assets and a bank account, for the wealth at the end.

    Description: An asset's return is the risk-free rate, plus beta times the market's excess
        return, plus normal noise with mean alpha. The market is AR(1) with GARCH(1, 1) noise.
        Each week the returns are seen and holdings are changed, at a `fee` on each trade and
        without short sales. The first week only invests, and the last only counts the wealth.
    Observation: period, each holding and the cash (before this week's returns), the market's
        return and its next variance, then each asset's own return.
    Action: The amount to hold in each asset. The rest is cash.
    Reward: The part `wealth`, in the last week. An attitude to risk is a choice of the agent.
    End: Terminated after `stages` weeks.
    Source: The MSPPy paper, section 16.2.

    Args:
        assets: How many assets there are: by default 100, or all that `data` lists. A smaller
            number takes the first few.
        stages: The number of weeks.
        risk_free: The weekly return of cash.
        fee: The cost of a trade, as a share of its amount.
        wealth: The cash at the start.
        first_return: The market's return in the first week.
        instance_seed: Draws the built-in assets, which resemble the paper's.
        data: A folder with coefficients.csv (alpha, beta and epsilon, the noise's deviation, for
            each asset) and parameters.csv (mu, phi, omega, alpha_1 and alpha_2, a row for each).
    """

    @checked
    def __init__(
        self,
        *,
        assets: Annotated[PositiveCount, Field(le=1000)] | None = None,
        stages: Annotated[PositiveCount, Field(ge=2, le=1000)] = 12,
        risk_free: Real = 0.0005,
        fee: Annotated[NonNegative, Field(lt=1)] = 0.001,
        wealth: Positive = 100,
        first_return: Real = -0.006,
        instance_seed: Seed = 0,
        data: str | None = None,
    ) -> None:
        if data is not None and "instance_seed" in self.parameters:
            raise SdpgymError("With data, nothing is drawn. Leave out instance_seed.")
        figures, garch = (
            (_drawn(assets or 100, instance_seed), _MARKET) if data is None else _read(data)
        )
        if (assets or 0) > figures.shape[1]:
            raise SdpgymError(f"{data} lists {figures.shape[1]} assets, not {assets}.")
        self.arguments = {**self.arguments, "data": absolute(data)}
        self._figures, self._garch = figures[:, :assets], garch
        alpha, beta, deviation = self._figures
        market, own = (
            ARGarch(first_return, **garch),
            Sampled(partial(_own, alpha, deviation), len(alpha)),
        )

        def build(stage: Stage, week: int) -> None:
            held = stage.state("holding", initial=0 * alpha)
            cash = stage.state("cash", initial=wealth)
            excess = stage.process("market", market) - risk_free
            stocks, bank = held.incoming, cash.incoming
            if week:
                stocks = (1 + risk_free + beta * excess + stage.random("own", own)) * stocks
                bank = (1 + risk_free) * bank
            if week + 1 == stages:
                total = stage.variable("wealth", low=None, high=_MOST_GROWTH * wealth)
                stage.require(total <= stocks.sum() + bank, held.outgoing <= 0, cash.outgoing <= 0)
                stage.profit(total, "wealth")
                return
            bought, sold = (stage.variable(name, shape=len(alpha)) for name in ("bought", "sold"))
            stage.require(held.outgoing == stocks + bought - sold)
            stage.require(cash.outgoing == bank - (1 + fee) * bought.sum() + (1 - fee) * sold.sum())
            stage.avoid(bought + sold)
            stage.action(held)

        super().__init__(build, Graph.linear(stages), sense="max")

    def sheets(self) -> dict[str, Sheet]:
        """The tables of a `data` folder."""
        assets, market = self._figures.T, np.array([[*self._garch.values()]]).T
        return {
            "coefficients": labelled(range(len(assets)), ["alpha", "beta", "epsilon"], assets),
            "parameters": labelled([*self._garch], ["value"], market),
        }


def _own(alpha: Array, deviation: Array, uniforms: Array) -> Array:
    return np.asarray(alpha + deviation * normal(uniforms))


def _drawn(count: int, seed: int) -> Array:
    # RandomState, because NumPy promises that its streams never change.
    low, high = [-0.0025, 0.5, 0.015], [0.003, 1.5, 0.04]
    return np.random.RandomState(seed).uniform(low, high, (count, 3)).T


def _read(path: str) -> tuple[Array, dict[str, float]]:
    folder = Folder(path)
    assets, market = folder["coefficients"], folder["parameters"]
    if not assets.rows:
        raise SdpgymError(f"{assets.path} lists no assets.")
    if len(market.numeric) != 1:
        raise SdpgymError(
            f"{market.path} needs one column of numbers, beside {', '.join(_MARKET)}."
        )
    figures = [assets.column("alpha", True), assets.column("beta", True), assets.column("epsilon")]
    rows = [
        market.row(other if market.find(other) else name) for name, other in _ARCH_NAMES.items()
    ]
    garch = market.column(market.headings[market.numeric[0]], True, rows)
    return np.array(figures), dict(zip(_MARKET, garch.tolist(), strict=True))
