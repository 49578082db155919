"""Where does PPO lose its money? Price each of its decisions with the exact Q*.

A decision loses Q*(s, a) - V*(s). Over an episode, these losses add up in expectation to the
policy's distance from the optimum. It needs the `rl` extra.
"""

import numpy as np

import sdpgym
from sdpgym_agents import DP, PPO

EPISODES = 2000

problem = sdpgym.problem("LotSizing", fixed_cost=60, capacity=60)
planner = DP(problem).learn()
learner = PPO(problem).learn(steps=10_000)  # far too few, so that there is something to find

envs = sdpgym.make_vec(problem, EPISODES)
observations, _ = envs.reset(seed=0)
losses = {}
for period in range(problem.horizon):
    orders, best = learner.predict(observations)[0], planner.predict(observations)[0]
    loss = planner.q_values(observations, orders) - planner.values(observations)
    mistakes = {
        "ordered too soon": (orders > 0) & (best == 0),
        "ordered too late": (orders == 0) & (best > 0),
        "ordered too little": (orders > 0) & (orders < best),
        "ordered too much": (orders > best) & (best > 0),
    }
    for mistake, made in mistakes.items():
        losses.setdefault(mistake, np.zeros(problem.horizon))[period] = (loss * made).mean()
    observations, *_ = envs.step(orders)

print(f"{'loss in period':<20}" + "".join(f"{t:>7}" for t in [*range(problem.horizon), "all"]))
for mistake, row in losses.items():
    print(f"{mistake:<20}" + "".join(f"{loss:7.1f}" for loss in [*row, row.sum()]))
total, optimum = np.sum([*losses.values()]), planner.result.value
print(f"The optimum is {optimum:.1f}, and PPO loses {total:.1f} more ({total / optimum:.1%}).")
print(f"Scored directly, it has a {sdpgym.evaluate(problem, learner, EPISODES)}.")
