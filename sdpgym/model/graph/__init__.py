"""Policy graphs: nodes, transition probabilities, and a stage program at each node.

Writing a model: `topology` (the graph), `stage` and `expressions` (a node's program).
The model as arrays: `compiler` makes `nodes`, which `compiled` holds; `horizon` reads its edges.
Playing it: `sampling`, `observations`, `actions`, `projection` and `simulator`.
Solving a stage: `solving`, with `failure` for a stage that has no solution.
`policy_graph` joins the model and its simulator into a `Problem`.
"""
