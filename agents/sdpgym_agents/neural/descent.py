"""Gradient descent on a `ReluNetwork`. Importing this module loads torch."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from sdpgym.lp import clock
from sdpgym.model.columns import Array
from sdpgym_agents.neural.network import ReluNetwork, Standardisation

_WARM_UP_STEPS = 20


@contextmanager
def torch_settings(threads: int) -> Iterator[None]:
    """Give torch some threads and gradients for a `with` block, and then the user's own again."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(before)


def tensor(array: Array) -> torch.Tensor:
    """A float32 copy."""
    return torch.from_numpy(np.array(array, np.float32))


class Descent:
    """Adam on a copy of a network, which computes the same function until the first step.

    The copy's weights act on standardised inputs and outputs, so one step size suits any units.

    Args:
        network: Where descent begins. If it is constant, its hidden layers are drawn at random.
        inputs: The usual size of its inputs.
        outputs: That of its outputs.
        rng: Draws the hidden layers.
    """

    def __init__(
        self,
        network: ReluNetwork,
        inputs: Standardisation,
        outputs: Standardisation,
        rng: np.random.Generator,
    ) -> None:
        weights, biases = [*network.weights], [*network.biases]
        biases[0] = biases[0] + inputs.mean @ weights[0]
        weights[0] = weights[0] * inputs.scale[:, None]
        biases[-1] = (biases[-1] - outputs.mean) / outputs.scale
        weights[-1] = weights[-1] / outputs.scale
        if not weights[-1].any():
            weights[:-1] = [rng.normal(0, len(w) ** -0.5, w.shape) for w in weights[:-1]]
            biases[:-1] = [rng.uniform(-0.5, 0.5, b.shape) for b in biases[:-1]]
        self._inputs, self._outputs = inputs, outputs
        self._in, self._out = ([tensor(array) for array in pair] for pair in (inputs, outputs))
        self._weights = [tensor(weight).requires_grad_() for weight in weights]
        self._biases = [tensor(bias).requires_grad_() for bias in biases]
        self._steps = 0
        with clock.stopped():  # the first optimiser imports much of torch
            parameters = [*self._weights, *self._biases]
            self._optimiser = torch.optim.Adam(parameters, betas=(0.9, 0.98), fused=True)

    def __call__(self, inputs: torch.Tensor) -> torch.Tensor:
        """The outputs for each row, in the problem's own units."""
        values = (inputs - self._in[0]) / self._in[1]
        for layer, (weight, bias) in enumerate(zip(self._weights, self._biases, strict=True)):
            values = torch.addmm(bias, values.relu_() if layer else values, weight)
        return torch.addcmul(self._out[0], values, self._out[1])

    def step(self, loss: torch.Tensor, rate: float) -> None:
        """Take one step against the gradient of a loss. The first few are shorter than `rate`."""
        self._steps += 1
        self._optimiser.param_groups[0]["lr"] = rate * min(self._steps / _WARM_UP_STEPS, 1)
        self._optimiser.zero_grad()
        torch.autograd.backward(loss)
        self._optimiser.step()

    def network(self) -> ReluNetwork:
        """The network as it stands."""
        weights = [weight.detach().numpy().astype(float) for weight in self._weights]
        biases = [bias.detach().numpy().astype(float) for bias in self._biases]
        weights[-1] = weights[-1] * self._outputs.scale
        biases[-1] = biases[-1] * self._outputs.scale + self._outputs.mean
        weights[0] = weights[0] / self._inputs.scale[:, None]
        biases[0] = biases[0] - self._inputs.mean @ weights[0]
        return ReluNetwork(
            tuple(weight.astype(np.float32) for weight in weights),
            tuple(bias.astype(np.float32) for bias in biases),
        )
