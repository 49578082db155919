"""Loading a case into the program, and reporting its solution."""

from sdpgym.lp.compiling import step
from sdpgym.lp.kernel.layout import WALL, Curves, Data
from sdpgym.lp.kernel.vectors import clear
from sdpgym.lp.scaling import BIG
from sdpgym.lp.terms import Array


@step
def load_right(data: Data, state: Array, parameters: Array, right: Array, shift: Array) -> None:
    """Work out a case's numbers, set the program's own part of b, and put its change in `shift`."""
    data.inputs[0] = data.parameters[0] = 1.0
    for k in range(len(state)):
        data.inputs[1 + k] = state[k]
    for k in range(len(parameters)):
        data.parameters[1 + k] = parameters[k]
    for k in range(len(data.case)):
        data.case[k] = data.constants[k]
    _add_terms(data.terms, data.coefficients, data.inputs, data.parameters, data.case)
    clear(shift, len(shift))
    for i in range(len(right)):
        shift[i], right[i] = data.case[i] - right[i], data.case[i]


@step
def load_columns(data: Data, curves: Curves, entries: Array, own_rows: int) -> bool:
    """Set the costs, bounds and entries that vary, after `load_right`. False if bounds cross."""
    datum, consistent = own_rows + 1, True
    for j in data.random_columns:
        cost, low, high = data.case[datum], data.case[datum + 1], data.case[datum + 2]
        set_column(curves, int(j), cost, low, high, BIG)
        consistent &= low <= high and low < BIG and high > -BIG
        datum += 3
    for k in range(len(data.random_places)):
        entries[data.random_places[k]] = data.case[datum + k]
    return consistent


@step
def set_column(curves: Curves, j: int, cost: float, low: float, high: float, far: float) -> None:
    """Give a column a cost and bounds. A bound beyond `far` becomes an artificial one there."""
    first, last = int(curves.first[j]), int(curves.first[j + 1]) - 2
    curves.points[first], curves.points[last] = max(low, -far), min(high, far)
    for at in range(first, last):
        curves.slopes[at], curves.heights[at] = cost, cost * curves.points[at]
    curves.least[j], curves.most[j], curves.heights[last] = low, high, cost * high
    if low <= -far:
        curves.least[j], curves.heights[first] = -WALL, WALL
    if high >= far:
        curves.most[j] = curves.heights[last] = WALL


@step
def _add_terms(
    terms: Array, coefficients: Array, inputs: Array, parameters: Array, sums: Array
) -> None:
    for k in range(len(coefficients)):
        factor = inputs[terms[3 * k + 1]] * parameters[terms[3 * k + 2]]
        sums[terms[3 * k]] += coefficients[k] * factor


@step
def report_slopes(data: Data, duals: Array, cost_unit: float, slopes: Array) -> None:
    """Add how the value changes with the incoming state, given the duals of the own rows."""
    for k in range(len(data.coefficients)):
        datum, source = data.terms[3 * k], data.terms[3 * k + 1]
        if source > 0:
            dual = duals[datum] if datum < len(duals) else 1.0
            share = dual * data.coefficients[k] * data.parameters[data.terms[3 * k + 2]]
            slopes[source - 1] += share * cost_unit


@step
def report_outputs(data: Data, curves: Curves, x: Array, outputs: Array) -> None:
    """Add the program's outputs, with each merged column shared out among its members."""
    if len(outputs) == 0:
        return
    members = len(data.member_lows)
    for member in range(members):
        j, piece = data.members[2 * member], data.members[2 * member + 1]
        if piece > 0:
            filled = min(x[j], curves.points[piece + 1]) - curves.points[piece]
            value = data.member_lows[member] + max(filled, 0.0)
        else:
            value = min(max(x[j], curves.least[j]), curves.most[j])
        data.inputs[len(data.inputs) - members + member] = value
    _add_terms(data.output_terms, data.output_coefficients, data.inputs, data.parameters, outputs)
