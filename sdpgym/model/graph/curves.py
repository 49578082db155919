"""Convex costs of one variable: tangents for the stage program, the function for the env."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import Array

Function = Callable[[Array], Any]


class Curve(NamedTuple):
    """A convex cost of a stage program.

    The program's outputs hold the function's arguments, and then what its tangents charged.
    """

    function: Function
    part: int
    """The number of the cost part under which it is reported."""
    size: int
    """How many arguments it is applied to."""
    between: Array
    """See `Tangents.between`."""


class Segments(NamedTuple):
    """The linear pieces on one side of the anchor, outwards, with what a unit along each costs."""

    widths: Array
    prices: Array


class Tangents(NamedTuple):
    """The maximum of some tangents, as a piecewise-linear function that starts from one point."""

    anchor: float
    """That point: of those where a tangent was taken, the one with the least cost."""
    height: float
    """The value at the anchor."""
    above: Segments
    below: Segments
    between: Array
    """The true function midway between the points. It tells two with equal tangents apart."""

    @classmethod
    def of(cls, function: Function, slope: Function, points: Array) -> "Tangents":
        """Take tangents, and check that they lie below the function.

        Args:
            function: A convex function, which takes and returns arrays.
            slope: Its derivative.
            points: Where the tangents touch it.
        """
        points = np.unique(points)
        if len(points) < 2:
            raise SdpgymError("A convex cost needs at least two points for tangents.")
        # Where two tangents differ only by rounding, their crossing would be noise.
        points = points[np.append(True, np.diff(points) > 1e-7 * np.ptp(points))]
        heights, slopes = _values("function", function, points), _values("slope", slope, points)
        _check_convex(function, points, heights, slopes)
        anchor = float(points[heights.argmin()])
        kept = np.append(True, np.diff(np.maximum.accumulate(slopes)) > 0)
        slopes, levels = slopes[kept], (heights + slopes * (anchor - points))[kept]
        touching = points[kept] - anchor
        crossings = (-np.diff(levels) / np.diff(slopes)).clip(touching[:-1], touching[1:])
        edges = np.concatenate([[-np.inf], crossings, [np.inf]])
        above, below = np.diff(edges.clip(min=0)), np.diff(edges.clip(max=0))
        sides = (
            Segments(above[above > 0], slopes[above > 0]),
            Segments(below[below > 0], -slopes[below > 0]),
        )
        return cls(
            anchor,
            float(levels.max()),
            sides[0],
            sides[1],
            _values("function", function, (points[1:] + points[:-1]) / 2),
        )


def _values(name: str, function: Function, points: Array) -> Array:
    values = np.asarray(function(points), float)
    if values.shape != points.shape or not np.isfinite(values).all():
        raise SdpgymError(f"A convex cost's {name} must map an array to as many finite numbers.")
    return values


def _check_convex(function: Function, points: Array, heights: Array, slopes: Array) -> None:
    """Compare each tangent with the function at the next points, and close by for a wrong slope."""
    gaps = np.diff(points)
    for share in 1, 0.5, 1e-3:
        for step in -share * np.append(0, gaps), share * np.append(gaps, 0):
            true = _values("function", function, points + step)
            excess = heights + slopes * step - true
            if (wrong := excess > 1e-9 * (abs(true) + abs(heights) + abs(slopes * step))).any():
                raise SdpgymError(
                    f"The tangent at {points[wrong][0]:g} rises above the convex cost. "
                    "Either the function is not convex, or slope is not its derivative."
                )


def true_costs(curves: tuple[Curve, ...], outputs: Array, parts: int) -> Array:
    """The cost parts of solutions, with each convex function in place of its tangents.

    Args:
        curves: The program's convex costs.
        outputs: A row for each solution, with the program's outputs from the first cost part on.
        parts: How many cost parts there are.
    """
    costs, first = outputs[:, :parts].copy(), parts
    for function, part, size, _ in curves:
        arguments, charged = outputs[:, first : first + size], outputs[:, first + size]
        values = _values("function", function, arguments.ravel()).reshape(arguments.shape)
        costs[:, part] += values.sum(axis=1) - charged
        first += size + 1
    return costs
