"""The former home of `PolicyGraph`."""

from sdpgym.model.graph.policy_graph import PolicyGraph

__all__ = ["PolicyGraph"]
