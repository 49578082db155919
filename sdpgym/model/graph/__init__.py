"""Policy graphs: nodes, transition probabilities, and a stage program at each node."""
