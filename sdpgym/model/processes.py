"""Continuous noise and Markov processes, for the random values of a policy graph.

Each is a function of uniform numbers, which the env supplies from the episode's seed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdpgym.checking import NonNegative, PositiveCount, Real, check, check_function
from sdpgym.errors import SdpgymError
from sdpgym.model.columns import Array

_TAIL_LEVELS = np.array([1e-6, 1e-3, 0.1, 0.9, 1 - 1e-3, 1 - 1e-6])


def normal(uniforms: Array) -> Array:
    """Standard normal numbers from uniform ones."""
    from scipy.special import ndtri

    return np.asarray(ndtri(uniforms))


def _checked(what: str, given: Any, shape: tuple[int, ...] | None = None) -> Array:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise SdpgymError(f"{what} must be an array of numbers.") from None
    if shape is not None and values.shape != shape:
        raise SdpgymError(f"{what} has shape {values.shape}; it must have shape {shape}.")
    if not np.isfinite(values).all():
        raise SdpgymError(f"{what} holds NaN or infinity.")
    return values


def _root(covariance: Array) -> Array:
    """A matrix R with R R' equal to the covariance, which may be singular."""
    sizes, axes = np.linalg.eigh(covariance)
    if sizes.min() < -1e-9 * abs(sizes).max() or not np.allclose(covariance, covariance.T):
        raise SdpgymError("A covariance matrix must be symmetric and positive semi-definite.")
    return np.asarray(axes * np.sqrt(sizes.clip(min=0)) @ axes.T)


class Sampled:
    """Noise that is independent from stage to stage.

    Args:
        transform: Maps uniform numbers of shape (n, draws) to n values, each a number or an array.
        draws: How many uniform numbers one value takes.
    """

    def __init__(self, transform: Callable[[Array], Any], draws: int = 1) -> None:
        check_function("transform", None if hasattr(transform, "cdf") else transform, "uniforms")
        self.transform = transform
        self.draws: int = check("draws", draws, PositiveCount)
        probe = _checked("The sampler's result", transform(np.full((2, self.draws), 0.5)))
        self.shape: tuple[int, ...] = probe.shape[1:]
        self(np.full((3, self.draws), 0.5))

    @classmethod
    def of(cls, law: Any) -> "Sampled":
        """Noise from a continuous scipy distribution.

        Args:
            law: The distribution. Array parameters give independent entries.
        """
        return cls(_Quantiles(law), int(np.size(law.median())))

    def __call__(self, uniforms: Array) -> Array:
        """Shape (n, entries)."""
        values = _checked(
            "The sampler's result", self.transform(uniforms), (len(uniforms), *self.shape)
        )
        return values.reshape(len(uniforms), -1)

    def _fingerprint_facts(self) -> list[Any]:
        return [self.transform]


class _Quantiles:
    def __init__(self, law: Any) -> None:
        self._law, self._shape = law, np.shape(law.median())

    def __call__(self, uniforms: Array) -> Any:
        quantile = self._law.ppf if hasattr(self._law, "ppf") else self._law.icdf
        return quantile(uniforms.reshape(len(uniforms), *self._shape))

    def _fingerprint_facts(self) -> list[Any]:
        return [self(np.tile(_TAIL_LEVELS[:, None], int(np.prod(self._shape)))).astype(np.float32)]


class MarkovProcess:
    """A vector that moves from stage to stage. All of it is observed.

    Args:
        initial: Its state at stage 0.
        step: `step(stage, states, uniforms)` gives the states at `stage` from those before, with
            shapes (n, entries) and (n, draws).
        draws: How many uniform numbers a step takes.
        size: How many leading entries the stage program sees. The rest are the process's memory.
    """

    def __init__(
        self,
        initial: Any,
        step: Callable[[int, Array, Array], Any],
        draws: int = 1,
        size: int | None = None,
    ) -> None:
        self.initial = _checked("The process's initial state", initial).ravel()
        self.draws: int = check("draws", draws, PositiveCount)
        self.size: int = check("size", size or len(self.initial), PositiveCount)
        if self.size > len(self.initial):
            raise SdpgymError(f"size is {size}, but the state has {len(self.initial)} entries.")
        check_function("step", step, "stage, states, uniforms")
        self._step = step
        self.step(1, np.tile(self.initial, (3, 1)), np.full((3, self.draws), 0.5))

    def step(self, stage: int, states: Array, uniforms: Array) -> Array:
        """The states at a stage, from those at the one before.

        Args:
            stage: The stage to move to, from 1.
            states: The states at the stage before, with shape (n, entries).
            uniforms: Numbers in (0, 1), with shape (n, draws).
        """
        return _checked(
            f"The sampler's result at stage {stage}",
            self._step(stage, states.copy(), uniforms),
            states.shape,
        )

    def paths(self, stages: int, count: int, seed: int = 0) -> Array:
        """A sample with shape (count, stages, entries).

        Args:
            stages: The length of each path, which begins with the initial state.
            count: How many paths to draw.
            seed: Seeds the draws.
        """
        stages, count = check("stages and count", [stages, count], list[PositiveCount])
        rng, states = np.random.default_rng(seed), [np.tile(self.initial, (count, 1))]
        for stage in range(1, stages):
            states.append(self.step(stage, states[-1], open_uniforms(rng, (count, self.draws))))
        return np.stack(states, axis=1)

    def at_least(self, floor: float) -> "MarkovProcess":
        """The process with values below a floor raised to it. Its own dynamics are not cut.

        Args:
            floor: The least value that a stage program sees, such as 0 for a demand.
        """
        return _Floored(self, check("floor", floor, Real))

    def _memory(self, before: Array | None, seen: Array) -> Array | None:
        """The memory that recorded values imply, or None if only the user can say.

        Args:
            before: The states at the stage before, with shape (n, entries), or None at stage 0.
            seen: What the stage program sees now, with shape (n, size).
        """
        if before is None or self.size == len(self.initial):
            return np.tile(self.initial[self.size :], (len(seen), 1))
        return None

    def _fingerprint_facts(self) -> list[Any]:
        """What may hold a user's function. The graph's own sample of paths shows the figures."""
        return [self._step]


def open_uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never 0, whose quantile may be infinite."""
    return np.asarray(np.maximum(rng.random(shape), 2.0**-53))


class _Floored(MarkovProcess):
    def __init__(self, inner: MarkovProcess, floor: float) -> None:
        self._inner, self._floor = inner, floor
        super().__init__(self._seen(inner.initial), self._move, inner.draws, inner.size)

    def _seen(self, states: Array) -> Array:
        return np.concatenate([states[..., : self._inner.size].clip(min=self._floor), states], -1)

    def _move(self, stage: int, states: Array, uniforms: Array) -> Array:
        return self._seen(self._inner.step(stage, states[:, self.size :], uniforms))

    def _memory(self, before: Array | None, seen: Array) -> Array | None:
        """A record cannot tell how far below the floor the process was, so it counts as uncut."""
        inner = self._inner._memory(None if before is None else before[:, self.size :], seen)
        return None if inner is None else np.hstack([seen, inner])

    def _fingerprint_facts(self) -> list[Any]:
        return [self._inner, self._floor]


class AffineProcess(MarkovProcess):
    """A process whose next state is A x + b for a random A and b, so that it can be a state.

    Args:
        initial: Its state at stage 0.
        affine: `affine(stage, uniforms)` gives A and b, which broadcast to (n, k, k) and (n, k).
        draws: How many uniform numbers a step takes.
        size: How many leading entries the stage program sees.
    """

    def __init__(
        self,
        initial: Any,
        affine: Callable[[int, Array], tuple[Array, Array]],
        draws: int,
        size: int | None = None,
    ) -> None:
        self.affine = affine
        super().__init__(initial, self._move, draws, size)

    def _move(self, stage: int, states: Array, uniforms: Array) -> Array:
        matrix, offset = self.affine(stage, uniforms)
        return np.asarray(np.vecdot(matrix, states[:, None]) + offset)

    def _fingerprint_facts(self) -> list[Any]:
        return [self.affine]


def _series(**figures: Any) -> list[Array]:
    """Figures that are each one number, or one for each of several independent series."""
    arrays = [np.atleast_1d(_checked(name, value)) for name, value in figures.items()]
    if len({array.shape for array in arrays} - {(1,)}) > 1 or max(a.ndim for a in arrays) > 1:
        raise SdpgymError(f"{', '.join(figures)} must be numbers, or lists of one length.")
    return list(np.broadcast_arrays(*arrays))


class AR(AffineProcess):
    """x = constant + phi * x_before + e, with e normal(0, sigma).

    Each figure is one number, or a list with one for each of several independent series.

    Args:
        initial: The value at stage 0.
        constant: Added at each step.
        phi: The weight of the value before.
        sigma: The standard deviation of the shock e.
    """

    def __init__(self, initial: Any, *, constant: Any = 0, phi: Any, sigma: Any = 1) -> None:
        start, self._constant, self._phi, self._sigma = _series(
            initial=initial, constant=constant, phi=phi, sigma=sigma
        )
        super().__init__(start, self._affine, len(start))

    def _affine(self, stage: int, uniforms: Array) -> tuple[Array, Array]:
        return np.diag(self._phi), self._constant + self._sigma * normal(uniforms)


class ARMA(AffineProcess):
    """x = constant + phi * x_before + e + theta * e_before. The memory is e, at first 0.

    Each figure is one number, or a list with one for each of several independent series.

    Args:
        initial: The value at stage 0.
        constant: Added at each step.
        phi: The weight of the value before.
        theta: The weight of the shock before.
        sigma: The standard deviation of the normal shock e.
    """

    def __init__(
        self, initial: Any, *, constant: Any = 0, phi: Any, theta: Any, sigma: Any = 1
    ) -> None:
        start, self._constant, phis, thetas, self._sigma = _series(
            initial=initial, constant=constant, phi=phi, theta=theta, sigma=sigma
        )
        self._matrix = np.pad(
            np.hstack([np.diag(phis), np.diag(thetas)]), [(0, len(start)), (0, 0)]
        )
        super().__init__(np.append(start, 0 * start), self._affine, len(start), len(start))

    def _affine(self, stage: int, uniforms: Array) -> tuple[Array, Array]:
        shocks = self._sigma * normal(uniforms)
        return self._matrix, np.hstack([self._constant + shocks, shocks])

    def _memory(self, before: Array | None, seen: Array) -> Array | None:
        if before is None:
            return super()._memory(before, seen)
        return np.asarray(seen - self._constant - before @ self._matrix[: self.size].T)


class GeometricBrownian(AffineProcess):
    """dx = drift * x dt + volatility * x dW, seen once a unit of time.

    Each figure is one number, or a list with one for each of several independent series.

    Args:
        initial: The value at stage 0.
        drift: The logarithm of the mean growth factor over one stage.
        volatility: The standard deviation of the logarithm of that growth factor.
    """

    def __init__(self, initial: Any, *, drift: Any = 0, volatility: Any) -> None:
        start, self._drift, self._volatility = _series(
            initial=initial, drift=drift, volatility=volatility
        )
        super().__init__(start, self._affine, len(start))

    def _affine(self, stage: int, uniforms: Array) -> tuple[Array, Array]:
        logs = self._drift - self._volatility**2 / 2 + self._volatility * normal(uniforms)
        return np.exp(logs)[..., None] * np.eye(self.draws), 0 * logs


class PeriodicVAR(AffineProcess):
    """x = exp(e) * level_m * (1 - gamma_m + gamma_m * x_before / level_(m-1)).

    The season m is the stage modulo the number of rows of `level` and `gamma`, and e is normal
    with the season's `covariance` across the series.

    Args:
        initial: The value of each series at stage 0.
        level: The usual value, with shape (seasons, series).
        gamma: How much of a relative departure from the level lasts a step, in the same shape.
        covariance: That of e, with shape (seasons, series, series).
    """

    def __init__(self, initial: Any, *, level: Any, gamma: Any, covariance: Any) -> None:
        start = _checked("initial", initial).ravel()
        shape = len(_checked("level", level).ravel()) // len(start), len(start)
        self.level, self.gamma = _checked("level", level, shape), _checked("gamma", gamma, shape)
        self.covariance = _checked("covariance", covariance, (*shape, len(start)))
        if (self.level <= 0).any():
            raise SdpgymError("Every level must be positive.")
        self._roots = [*map(_root, self.covariance)]
        super().__init__(start, self._affine, len(start))

    @classmethod
    def fit(cls, record: Any, initial: Any, seasons: int = 12) -> "PeriodicVAR":
        """Fit the process to a historical record.

        The level is the geometric mean, and gamma the least-squares slope, kept within [0, 1] so
        that the process stays positive.

        Args:
            record: A row for each step, from season 0 on, and a column for each series. NaN marks a
                gap.
            initial: The value of each series at stage 0.
            seasons: How many steps a cycle has.
        """
        seasons = check("seasons", seasons, PositiveCount)
        try:
            values = np.asarray(record, float).reshape(len(record), -1)
        except (TypeError, ValueError):
            raise SdpgymError("The record must be rows of numbers, all of one length.") from None
        if (values <= 0).any() or np.isinf(values).any():
            raise SdpgymError("A multiplicative process needs a record of positive numbers.")
        whole = ~np.isnan(values).any(axis=1)
        steps = np.flatnonzero(whole[1:] & whole[:-1]) + 1
        by_season = [steps[steps % seasons == season] for season in range(seasons)]
        if min(map(len, by_season)) < 3:
            raise SdpgymError("The record needs three pairs of consecutive steps in each season.")
        level = np.exp([np.nanmean(np.log(values[m::seasons]), axis=0) for m in range(seasons)])
        excess = values / level[np.arange(len(values)) % seasons] - 1
        gamma, covariance = [], []
        for rows in by_season:
            before, now = excess[rows - 1], excess[rows]
            gamma.append(((before * now).sum(0) / ((before**2).sum(0) + 1e-300)).clip(0, 1))
            covariance.append(np.atleast_2d(np.cov(np.log((1 + now) / (1 + gamma[-1] * before)).T)))
        return cls(initial, level=level, gamma=gamma, covariance=covariance)

    def _affine(self, stage: int, uniforms: Array) -> tuple[Array, Array]:
        season = stage % len(self.level)
        scale = np.exp(normal(uniforms) @ self._roots[season]) * self.level[season]
        slopes = scale * self.gamma[season] / self.level[season - 1]
        return slopes[..., None] * np.eye(self.draws), scale * (1 - self.gamma[season])


class ARGarch(MarkovProcess):
    """r = mu + phi * r_before + e, where e is normal with a GARCH(1, 1) variance.

    The memory is the next step's variance, omega + alpha_1 * e^2 + alpha_2 * the last one. It
    starts at its long-run mean.

    Args:
        initial: The return at stage 0.
        mu: Added at each step.
        phi: The weight of the return before.
        omega: The constant in the variance.
        alpha_1: The weight of the last squared shock in the variance.
        alpha_2: The weight of the last variance. With `alpha_1` it sums to less than 1.
    """

    def __init__(
        self, initial: float, *, mu: float, phi: float, omega: float, alpha_1: float, alpha_2: float
    ) -> None:
        self._mu, self._phi = check("mu", mu, Real), check("phi", phi, Real)
        self._garch = check(
            "omega, alpha_1 and alpha_2", [omega, alpha_1, alpha_2], list[NonNegative]
        )
        if alpha_1 + alpha_2 >= 1:
            raise SdpgymError("alpha_1 + alpha_2 must be below 1, or the variance has no mean.")
        super().__init__([initial, omega / (1 - alpha_1 - alpha_2)], self._move, 1, 1)

    def _move(self, stage: int, states: Array, uniforms: Array) -> Array:
        return self._after(states, np.sqrt(states[:, 1]) * normal(uniforms[:, 0]))

    def _after(self, states: Array, shock: Array) -> Array:
        (omega, alpha_1, alpha_2), (before, variance) = self._garch, states.T
        later = omega + alpha_1 * shock**2 + alpha_2 * variance
        return np.column_stack([self._mu + self._phi * before + shock, later])

    def _memory(self, before: Array | None, seen: Array) -> Array | None:
        if before is None:
            return super()._memory(before, seen)
        return self._after(before, seen[:, 0] - self._mu - self._phi * before[:, 0])[:, 1:]
