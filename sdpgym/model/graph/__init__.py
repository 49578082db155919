"""Policy graphs: nodes, transition probabilities, and a stage program at each node.

Writing a model: `topology` (the graph), `stage` (a node's program, kept in a `draft`), and its
`outcomes`. Its algebra is in `expressions`, `constraints`, `atoms` and `numpy_rules`, and
`epigraphs`, `quadratics` and `curves` write what is not linear into the program.
`objective_states` declares and checks those, and `ranges` finds where they can go.
The model as arrays: `compiler` makes `nodes`, which `compiled` holds; `horizon` reads its edges.
Playing it: `sampling`, `observations`, `actions`, `projection` and `simulator`.
Solving a stage: `solving`, with `failure` and `wording` for a stage that has no solution.
`policy_graph` joins the model and its simulator into a `Problem`.
"""
