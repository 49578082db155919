"""Redraw figures 11 to 14 of "MDP modeling for multi-stage stochastic programs", with the optimum.

It also trains each relaxation for ten seconds on Cheese, and on Tiger at each error rate.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sdpgym
from common import print_table
from sdpgym_agents import DP, PolicyGraphSDDP

PICTURE = Path(__file__).parents[1] / "docs" / "cheese-and-tiger.png"


def episode(agent: sdpgym.Agent, seed: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The observations at which the agent acts, and its actions."""
    env = sdpgym.make(agent.problem)
    seen, actions = [env.reset(seed=seed)[0]], []
    for _ in range(steps):
        actions.append(agent.predict(seen[-1])[0])
        observation, _, terminated, _, _ = env.step(actions[-1])
        seen.append(observation)
        if terminated:
            break
    return np.ravel(seen[:-1]), np.array(actions)


def cheese(axes: Axes) -> Iterator[list[str]]:
    problem = sdpgym.problem("Cheese")
    exact = DP(problem).learn()
    for relaxation in "adaptive", "lagrangian":
        agent = PolicyGraphSDDP(problem, relaxation=relaxation).learn(seconds=10)
        loss = sdpgym.compare(problem, {"dp": exact, "it": agent}, 4000).difference("dp", "it")
        threshold = agent.predict(np.arange(30)[:, None])[0].argmax()
        share = [100 * figure / exact.result.value for figure in loss]
        yield [relaxation, f"{agent.result.value:.3f}", "{:.2f} ± {:.2f}".format(*share), threshold]
    for player, label, style in (agent, "policy-graph", "C0-"), (exact, "optimal", "k:"):
        stock, attended = episode(player, 0, 50)
        axes.plot(stock, style, label=label)
        axes.plot(np.flatnonzero(attended), stock[attended == 1], style[:-1] + "o", markersize=4)
    axes.set(title="11: a path of Cheese (dots: attends)", xlabel="week", ylabel="stock")
    axes.legend()


def tiger(beliefs: Axes, counts: Axes) -> Iterator[list[object]]:
    for error in 0, 0.1, 0.15, 0.2, 0.3:
        problem = sdpgym.problem("Tiger", error=error)
        agent, exact = PolicyGraphSDDP(problem).learn(seconds=10), DP(problem).learn()
        seen = problem.belief(np.arange(6 if error else 2))[:, None]
        opens = [int(player.predict(seen)[0].argmax()) for player in (agent, exact)]
        values = (f"{player.result.value:.6f}" for player in (agent, exact))
        yield [error, f"{agent.result.seconds:.1f}", *values, *opens]
        for seed in range(100 if error == 0.15 else 0):
            path = episode(agent, seed, 30)[0]
            beliefs.plot(path, "C0", alpha=0.15)
            counts.plot(problem.read(path[:, None])[1][0], "C0", alpha=0.15)
        for count in (opens[1], -opens[1]) if error == 0.15 else ():
            beliefs.axhline(problem.belief(count), color="k", linestyle=":")
            counts.axhline(count, color="k", linestyle=":")
    beliefs.set(title="13: 100 episodes of Tiger", xlabel="step", ylabel="belief in left")
    counts.set(title="13: (dotted: the optimum opens)", xlabel="step", ylabel="net count of left")


def violins(
    axes: Axes, name: str, key: str, settings: list, iterations: int, episodes: int
) -> None:
    problems = [sdpgym.problem(name, **{key: setting}) for setting in settings]
    agents = [
        PolicyGraphSDDP(problem, stall=3).learn(iterations=iterations) for problem in problems
    ]
    scores = [sdpgym.evaluate(agent.problem, agent, episodes).scores for agent in agents]
    places = range(len(settings))
    axes.violinplot(scores, places, showextrema=False)
    axes.plot(places, np.mean(scores, axis=1), "C0o", label="sample mean")
    axes.plot(places, [agent.result.value for agent in agents], "C3x", label="bound")
    optima = [DP(problem).learn().result.value for problem in problems]
    axes.plot(places, optima, "k_", markersize=24, label="exact optimum")
    axes.set_xticks(places, settings)
    axes.set(xlabel=key, ylabel="profit" if problems[0].sense == "max" else "cost")
    axes.legend()


def main() -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic("aaabbb;ccddee")
    headings = ["relaxation", "bound", "loss to the optimum, %", "attends from"]
    print_table(headings, cheese(axes["a"]))
    headings = ["error", "seconds", "bound", "optimum", "opens at", "optimal count"]
    print_table(headings, tiger(axes["c"], axes["d"]))
    violins(axes["b"], "Cheese", "weeks", [2, 4, 6, 8, 10], 200, 1000)
    violins(axes["e"], "Tiger", "error", [0, 0.1, 0.2, 0.3], 100, 100)
    axes["b"].set_title("12: Cheese by horizon")
    axes["e"].set_title("14: Tiger by error rate")
    figure.savefig(PICTURE, dpi=80)


if __name__ == "__main__":
    main()
