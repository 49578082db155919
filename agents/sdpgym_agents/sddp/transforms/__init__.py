"""Other forms of a policy graph, on which training is easier."""
