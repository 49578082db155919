"""Fitting the policy network to labelled states. Importing this module loads torch."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch.nn.functional import logsigmoid

from sdpgym.model.columns import Array
from sdpgym_agents.dcl.labelling import Labels
from sdpgym_agents.dcl.policy import PolicyLayout
from sdpgym_agents.neural.descent import Descent, tensor
from sdpgym_agents.neural.network import ReluNetwork, Standardisation

BATCH_SIZE = 256
_LEAST_SPREAD = 0.1
_RULED_OUT = -1e4
_SOFTNESS = 0.5
_LARGEST_ADVANTAGE = 8.0
_COST_WEIGHT = 1.0


class Likelihood:
    """The log probability that a network's outputs give to each action that was tried.

    Args:
        labels: The states and their actions.
        layout: What the outputs mean.
    """

    def __init__(self, labels: Labels, layout: PolicyLayout) -> None:
        self._layout = layout
        amounts = labels.actions[:, :, layout.amounts]
        least, most = (end[:, None, layout.amounts] for end in (labels.least, labels.most))
        more = amounts > least
        # The ends of the range take the tails, so only an inner value has an edge on both sides.
        facts = (
            amounts,
            (2 * more - 1) * (most > least),
            more & (amounts < most),
            amounts > least + 1,
        )
        self._amounts = tensor(np.stack(facts, axis=1))
        self._classes = torch.from_numpy(labels.actions.astype(np.int64))
        self._masks = tensor(np.where(labels.masks, 0, _RULED_OUT))

    def __call__(self, outputs: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        """Shape (rows, actions), up to a constant for each row, from those rows' outputs."""
        layout, terms = self._layout, []
        if layout.amounts:
            amounts, side, upper_edge, lower_edge = self._amounts[rows].unbind(1)
            more, centres, spreads = (outputs[:, None, at] for at in layout.amount_outputs())
            sharpness = 1 / (_LEAST_SPREAD + spreads.clamp(max=20).exp())
            offsets = amounts - centres
            # The logistic law's mass between two edges, in a form that does not underflow
            each = (
                logsigmoid(side * more)
                + upper_edge * logsigmoid((offsets + 0.5) * sharpness)
                + lower_edge * logsigmoid((0.5 - offsets) * sharpness)
                + upper_edge * lower_edge * torch.log(-torch.expm1(-sharpness))
            )
            terms.append(each.sum(2))
        if layout.classes:
            masked, values = outputs + self._masks[rows], self._classes[rows]
            for k, logits in layout.classes.items():
                terms.append(masked[:, logits].log_softmax(1).gather(1, values[:, :, k]))
        return sum(terms[1:], terms[0])


def fit(
    network: ReluNetwork,
    layout: PolicyLayout,
    labels: Labels,
    rate: float,
    progress: Iterable[float],
    rng: np.random.Generator,
) -> ReluNetwork:
    """The next policy's network.

    The loss is the cross-entropy with soft labels, plus the expected advantage of the network's
    choice among the actions tried. The second term puts the errors where they cost least.

    Args:
        network: The present policy's, from which fitting begins.
        layout: What its inputs and outputs mean.
        labels: The states to fit.
        rate: Adam's first step size, which falls to 0.
        progress: For each step to take, the share of the fitting that is done.
        rng: Draws the batches.
    """
    inputs, targets = layout.code(labels.observations), soft_labels(labels)
    usual = layout.code.standardisation(inputs), _usual_outputs(layout, labels)
    descent, likelihood = Descent(network, *usual, rng), Likelihood(labels, layout)
    padding = np.where(np.isfinite(labels.advantages), 0, _RULED_OUT)
    facts = tensor(np.stack([targets, _relative_advantages(labels), padding], axis=1))
    seen = tensor(inputs)
    for done in progress:
        rows = torch.from_numpy(rng.integers(len(inputs), size=BATCH_SIZE))
        wanted, advantages, absent = facts[rows].unbind(1)
        logs = likelihood(descent(seen[rows]), rows)
        loss = (_COST_WEIGHT * (logs + absent).softmax(1) * advantages - wanted * logs).sum()
        descent.step(loss, rate * (1 + math.cos(math.pi * done)) / 2)
    return descent.network()


def soft_labels(labels: Labels) -> Array:
    """Roughly the probability that each action is the best, given the noise in its estimate."""
    rounding = 1e-9 * _usual_advantage(labels)
    weights = np.exp(-labels.advantages / (_SOFTNESS * labels.errors[:, None] + rounding))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _relative_advantages(labels: Labels) -> Array:
    return np.minimum(labels.advantages / _usual_advantage(labels), _LARGEST_ADVANTAGE)


def _usual_advantage(labels: Labels) -> float:
    """The median over the states of what the second best action loses."""
    advantages = labels.advantages
    rounding = 1e-12 * advantages.max(initial=0, where=np.isfinite(advantages))
    second = advantages.min(axis=1, initial=np.inf, where=advantages > rounding)
    second = second[np.isfinite(second)]
    return float(np.median(second)) if len(second) else 1.0


def _usual_outputs(layout: PolicyLayout, labels: Labels) -> Standardisation:
    """The centres of amounts vary as the best amounts do, where those are above the least."""
    mean, scale = np.zeros(layout.size), np.ones(layout.size)
    best = labels.actions[np.arange(len(labels.actions)), labels.advantages.argmin(axis=1)]
    for output, k in enumerate(layout.amounts, layout.amount_outputs()[1].start):
        if len(amounts := best[best[:, k] > labels.least[:, k], k]):
            mean[output], scale[output] = amounts.mean(), max(amounts.std(), 1)
    return Standardisation(mean, scale)
