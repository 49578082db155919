"""Node states as rows of one array, which is far quicker to hand to compiled code than five."""

from itertools import accumulate, pairwise

import numpy as np

from sdpgym.model.columns import Array, Columns
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.sampling import NodeStates

MODEL, NODE, FIRST_STATE = 0, 1, 2


class SingleEpisode(tuple[Array]):
    """A single env's state: a batch of one record. Its results come without the batch axis."""

    __slots__ = ()


class RecordLayout:
    """The places in an episode's record.

    A record holds the true model, the node, the incoming state, the random values and the
    beliefs. It ends with the results of the step that led there: the cost parts, and then the
    distance by which the action was moved.

    Args:
        graph: The model whose episodes are recorded.
    """

    def __init__(self, graph: CompiledGraph) -> None:
        sizes = len(graph.initial), len(graph.randoms.names), len(graph.prior), len(graph.parts) + 1
        ends = [*accumulate(sizes, initial=FIRST_STATE)]
        self.states, self.randoms, self.beliefs, self.results = (slice(*x) for x in pairwise(ends))
        self.width = ends[-1]

    def pack(self, here: Columns) -> Array:
        """A record for each episode, with results of 0.

        Args:
            here: The fields of a `NodeStates`.
        """
        nodes, states, randoms, beliefs, models = here
        records = np.zeros((len(nodes), self.width))
        records[:, NODE], records[:, MODEL], records[:, self.states] = nodes, models, states
        records[:, self.randoms], records[:, self.beliefs] = randoms, beliefs
        return records

    def unpack(self, records: Array) -> NodeStates:
        """The node states in records, as new arrays.

        Args:
            records: A row for each episode.
        """
        parts = (records[:, part].copy() for part in (self.states, self.randoms, self.beliefs))
        return NodeStates(records[:, NODE].astype(int), *parts, records[:, MODEL].astype(int))  # type: ignore[call-arg]
