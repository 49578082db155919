"""A tree of a policy graph's nodes, written out as one program."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdpgym.agent.training import Run
from sdpgym.errors import SdpgymError
from sdpgym.lp.program import Program, Solutions, Status
from sdpgym.lp.terms import FIXED, ONE, Terms, incoming
from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.solving import with_tie_breaking

_LEAST_SECONDS = 0.4  # so that a small tree is solved under any limit, and still within a second


class Branch(NamedTuple):
    """One node of a tree."""

    node: int
    parent: int
    """Its place in the tree, or -1 for one that takes the program's incoming state."""
    weight: float


def unroll(graph: PolicyGraph, tree: Sequence[Branch], acting: bool = False) -> Program:
    """The weighted sum of the branches' programs, each handing its state to its children.

    The parameters are each branch's random values in turn, and the outputs are the first
    branch's. If `acting`, that one breaks ties as the env does.
    """
    templates = [graph.nodes[branch.node].template for branch in tree]
    programs = [template.program for template in templates]
    if acting:
        programs[0] = with_tie_breaking(templates[0], graph.cost_unit, programs[0])
    offsets = np.cumsum([0, *(program.columns for program in programs)])
    handed = [
        template.outgoing + offset for template, offset in zip(templates, offsets, strict=False)
    ]
    handed.append(incoming(np.arange(len(graph.initial))))

    def placed(terms: Terms, place: int) -> Terms:
        # Indexed by symbol, so that the states and the constant are found from the end.
        own = np.arange(offsets[place], offsets[place + 1])
        symbols = np.concatenate([own, handed[tree[place].parent][::-1], [ONE]])[terms.symbols]
        shift = (terms.parameters != FIXED) * place * len(graph.randoms.names)
        return replace(terms, symbols=symbols, parameters=terms.parameters + shift)

    def stacked(field: str) -> Terms:
        return Terms.stack([placed(getattr(p, field), k) for k, p in enumerate(programs)])

    return Program(
        objective=stacked("objective").times(np.array([b.weight for b in tree])).total(),
        constraints=stacked("constraints"),
        equality=np.concatenate([program.equality for program in programs]),
        low=stacked("low"),
        high=stacked("high"),
        integer=np.concatenate([program.integer for program in programs]),
        outputs=placed(programs[0].outputs, 0),
        state=graph.initial,
        parameters=np.concatenate([program.parameters for program in programs]),
    )


def grow(graph: PolicyGraph, first: Sequence[tuple[Branch, Array]]) -> tuple[list[Branch], Array]:
    """Every way on from some first branches with their outcomes, and all the outcomes in turn."""
    entries = list(first)
    for place, (branch, _) in enumerate(entries):  # which grows as it goes
        transitions = graph.nodes[branch.node].transitions
        for child, edge in zip(
            transitions.children.tolist(), transitions.probabilities[0, 0], strict=True
        ):
            node = graph.nodes[child]
            for outcome, probabilities in zip(node.outcomes, node.probabilities[0], strict=True):
                entries.append(
                    (Branch(child, place, branch.weight * edge * probabilities), outcome)
                )
    return [branch for branch, _ in entries], np.concatenate([outcome for _, outcome in entries])


def deadline_of(run: Run) -> float | None:
    """The value of `time.perf_counter()` at which a run's solves are to stop, if it has a limit."""
    return time.perf_counter() + max(run.seconds_left, _LEAST_SECONDS) if run.max_seconds else None


def solved(graph: PolicyGraph, found: Solutions) -> Solutions:
    """The solutions of a tree, or an error if there are none."""
    if found.status.any():
        verdict = Status(found.status.max()).name.lower()
        raise SdpgymError(f"A tree of {graph.name} is {verdict}. Use sddp to find the stage.")
    return found
