"""A problem that is stated in another form, and offers a policy graph beside it."""

from abc import ABC, abstractmethod

from sdpgym.model.columns import Array
from sdpgym.model.graph.policy_graph import PolicyGraph
from sdpgym.model.graph.sampling import NodeStates


class GraphView(ABC):
    """The graph has the same optimum, and the env's action is the number of a node's option."""

    @property
    @abstractmethod
    def graph(self) -> PolicyGraph | None:
        """The problem as a policy graph, if with these parameters it is one."""

    @abstractmethod
    def node_states(self, observations: Array) -> NodeStates:
        """Where in the graph each observation stands."""
