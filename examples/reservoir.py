"""A reservoir over three stages: its env, its SDDP policy, and what its water is worth."""

import sdpgym
from sdpgym_agents import SDDP

FUEL_PRICES = [50, 100, 150]


def build(stage, node):
    volume = stage.state("volume", initial=200, high=200)
    hydro, spill, thermal = map(stage.variable, ["hydro", "spill", "thermal"])
    inflow = stage.random("inflow", [0, 50, 100])
    stage.require(volume.outgoing == volume.incoming + inflow - hydro - spill)
    stage.require(hydro + thermal == 150)
    stage.cost(FUEL_PRICES[node] * thermal)


problem = sdpgym.PolicyGraph(build, sdpgym.Graph.linear(3))

if __name__ == "__main__":
    env = sdpgym.make(problem)
    agent = SDDP(problem).learn(iterations=10)
    print(agent.estimate(), sdpgym.evaluate(problem, agent), sep="\n")
    print("water value after stage 0, at a volume of 120:", agent.water_values(0, 120))
