"""The former home of `sampling`."""

from sdpgym.model.graph.sampling import NodeStates, by_node

__all__ = ["NodeStates", "by_node"]
