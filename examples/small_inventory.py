"""State a problem in plain functions, and get its env, vector env and exact solution."""

import sdpgym
from sdpgym_agents import DP


def cost(period, stock, order, demand):
    left = stock + order - demand
    return (3 + 2 * order if order else 0) + left - (2 * left if period == 2 else 0)


problem = sdpgym.dynamic_program(
    initial_state=1,
    actions=lambda period, stock: range(max(2 - stock, 0), 5 - stock),
    noise={1: 0.5, 2: 0.5},
    transition=lambda period, stock, order, demand: stock + order - demand,
    cost=cost,
    criterion=sdpgym.Finite(3),
)

if __name__ == "__main__":
    env, envs = sdpgym.make(problem), sdpgym.make_vec(problem, num_envs=1024)
    agent = DP(problem).learn()
    print(f"optimum {agent.result.value}, first order {agent.action(1)}")
    print(sdpgym.evaluate(problem, agent))
