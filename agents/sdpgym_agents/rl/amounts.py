"""A policy for actions that are amounts, whose order a softmax over their values would ignore.

For each amount the network gives a centre, and the odds of taking the least allowed value, as when
an order is not worth its fixed cost. Otherwise the amount is the centre plus logistic noise,
rounded and moved into the allowed range. So what is learnt about one value carries over to its
neighbours, and the work does not grow with their number.

The noise is not learnt: it narrows as the budget is spent. A learnt one vanishes too soon, wherever
a rare large cost punishes exploration.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from sb3_contrib.common.maskable.distributions import MaskableMultiCategoricalDistribution
from stable_baselines3.common.distributions import CategoricalDistribution
from torch import Tensor

from sdpgym.model.criteria import Average
from sdpgym.model.problem import Problem, Variable

_FIRST_CENTRE = 0.25  # as a share of the range
_FIRST_LOG_ODDS, _LOG_ODDS_GAIN = -2.0, 2.0
_LAST_SCALE, _LAST_SCALE_SHARE = 0.1, 0.002
_LEAST_PROBABILITY = 1e-7
_LOGISTIC_WIDTH = math.e**2  # a logistic law has the entropy of a uniform one this many scales wide


class NoiseSchedule(NamedTuple):
    """The logistic noise's scale, which is 0.55 standard deviations, over a budget."""

    first_units: float
    first_share: float
    """The first scale is `first_units` and this share of the range."""
    power: int
    """The scale falls geometrically in this power of the share of the budget that is spent."""


# Under the average criterion the best policy with noise holds more stock than the best without, and
# needs time to shed it. Otherwise the risk is to settle too soon on the periods in which to order.
EARLY, LATE = NoiseSchedule(0.0, 0.0825, 1), NoiseSchedule(0.5, 0.08, 2)


def is_amount(part: Variable) -> bool:
    """Whether a part of a discrete action has an order that a policy can make use of."""
    return not part.categorical and part.size > 1


class AmountDistribution(CategoricalDistribution):
    """The distribution of a discrete action, with a softmax for each part that is not an amount.

    The parts are independent. It serves Stable-Baselines3's plain, masked and recurrent policies,
    which take a subclass of `CategoricalDistribution` to need the network's outputs alone.

    Args:
        parts: The parts of the action. At least one is an amount.
        schedule: How the noise narrows.
    """

    def __init__(self, parts: Sequence[Variable], schedule: NoiseSchedule) -> None:
        self._schedule = schedule
        self._amounts = [index for index, part in enumerate(parts) if is_amount(part)]
        self._labels = [index for index, part in enumerate(parts) if not is_amount(part)]
        self._order = np.argsort(self._amounts + self._labels).tolist()
        edges = itertools.accumulate((part.size for part in parts), initial=0)
        self._columns = [slice(*pair) for pair in itertools.pairwise(edges)]
        self._sizes = torch.tensor([float(parts[index].size) for index in self._amounts])
        label_sizes = [parts[index].size for index in self._labels]
        self._softmax = MaskableMultiCategoricalDistribution(label_sizes)
        self._widths = [len(self._amounts), len(self._amounts), sum(label_sizes)]
        super().__init__(sum(self._widths))
        self.narrow(1.0)

    def narrow(self, spent: float) -> None:
        """Set the noise for a share of the budget."""
        last = _LAST_SCALE + _LAST_SCALE_SHARE * self._sizes
        units, share, power = self._schedule
        first = units + share * self._sizes
        self._scale = first * (last / first) ** (min(spent, 1.0) ** power)

    def proba_distribution(self, action_logits: Tensor) -> Self:
        """Take the network's outputs, in a row for each observation."""
        centres, odds, logits = action_logits.split(self._widths, dim=1)  # type: ignore[no-untyped-call]
        self._low, self._high = torch.zeros_like(self._sizes), self._sizes - 1
        self._centres = _FIRST_CENTRE * self._high + self._sizes.sqrt() * centres
        self._least = torch.sigmoid(_FIRST_LOG_ODDS + _LOG_ODDS_GAIN * odds)
        if self._labels:
            self._softmax.proba_distribution(logits)
        return self

    def apply_masking(self, masks: Any) -> None:
        """Keep each amount between its least and its greatest allowed value.

        A gap between those is left to the env's repair in training, and to `predict` afterwards.
        """
        if masks is None:
            return
        allowed = np.asarray(masks).reshape(len(self._centres), -1) != 0
        parts = [allowed[:, self._columns[index]] for index in self._amounts]
        below = np.column_stack([part.argmax(axis=1) for part in parts])
        above = np.column_stack([part[:, ::-1].argmax(axis=1) for part in parts])
        self._low = torch.from_numpy(below).float()
        self._high = self._sizes - 1 - torch.from_numpy(above)
        if self._labels:
            self._softmax.apply_masking(
                np.hstack([allowed[:, self._columns[index]] for index in self._labels])
            )

    def _below(self, values: Tensor) -> Tensor:
        """The probability that the centre plus the noise is below these values."""
        return torch.sigmoid((values - self._centres) / self._scale)

    def log_prob(self, actions: Tensor) -> Tensor:
        actions = actions.reshape(len(self._centres), -1)
        amounts = actions[:, self._amounts].float()
        lowest = amounts <= self._low
        upper = torch.where(amounts >= self._high, 1.0, self._below(amounts + 0.5))
        lower = torch.where(lowest, 0.0, self._below(amounts - 0.5))
        chances = (1 - self._least) * (upper - lower) + self._least * lowest
        logs = (chances + _LEAST_PROBABILITY).log().sum(dim=1)
        return logs + self._softmax.log_prob(actions[:, self._labels]) if self._labels else logs

    def entropy(self) -> Tensor:
        """Exact for up to three values. Of more, those between the ends count as equally likely.

        Its gradient draws a centre back that has left the range.
        """
        above_least = (1 - self._least) * (1 - self._below(self._low + 0.5))
        greatest = (1 - self._least) * (1 - self._below(self._high - 0.5))
        between = (above_least - greatest).clamp(min=0)
        chances = torch.stack([1 - above_least, between, greatest]) + _LEAST_PROBABILITY
        spread = torch.minimum(_LOGISTIC_WIDTH * self._scale, self._high - self._low - 1)
        each = between * spread.clamp(min=1).log() - (chances * chances.log()).sum(dim=0)
        total = (each * (self._high > self._low)).sum(dim=1)
        return total + self._softmax.entropy() if self._labels else total

    def sample(self) -> Tensor:
        amounts = self._quantile(torch.rand_like(self._centres))
        return self._joined(amounts, self._softmax.sample()) if self._labels else amounts

    def mode(self) -> Tensor:
        """The least amount where that is the likelier branch, and else the rounded centre."""
        amounts = torch.where(self._least > 0.5, self._low.long(), self._whole(self._centres))
        return self._joined(amounts, self._softmax.mode()) if self._labels else amounts

    def _quantile(self, levels: Tensor) -> Tensor:
        noise = torch.logit(((levels - self._least) / (1 - self._least + 1e-9)).clamp(0, 1))
        return self._whole(self._centres + self._scale * noise)

    def _whole(self, values: Tensor) -> Tensor:
        return values.round().clamp(self._low, self._high).long()

    def _joined(self, amounts: Tensor, labels: Tensor) -> Tensor:
        return torch.cat([amounts, labels], dim=1)[:, self._order]


def choose_amounts_in_order(model: Any, problem: Problem) -> AmountDistribution | None:
    """Give a new PPO model's policy an `AmountDistribution`, if the action has amounts."""
    if problem.continuous or not any(map(is_amount, problem.actions)):
        return None
    schedule = EARLY if isinstance(problem.criterion, Average) else LATE
    policy, distribution = model.policy, AmountDistribution(problem.actions, schedule)
    policy.action_dist = distribution
    policy.action_net = distribution.proba_distribution_net(policy.action_net.in_features)
    policy.init_weights(policy.action_net, gain=0.01)
    policy.optimizer = policy.optimizer_class(policy.parameters(), **policy.optimizer_kwargs)
    return distribution
