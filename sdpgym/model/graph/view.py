"""A problem that is stated in another form, and offers a policy graph beside it."""

from abc import ABC, abstractmethod

from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates


class GraphView(ABC):
    """A mixin for a discrete problem that can also be solved as a policy graph with options.

    The graph must have the problem's optimum, and the env's action must be the number of an option
    of the node at which an episode stands.
    """

    @property
    @abstractmethod
    def graph(self) -> PolicyGraph | None:
        """The problem as a policy graph, or None if its parameters rule that out."""

    @abstractmethod
    def node_states(self, observations: Array) -> NodeStates:
        """The node, the state and the beliefs in the graph that correspond to each observation.

        Args:
            observations: A batch of the env's observations, with shape (episodes, features).
        """
