"""Two agents of your own: a function, and a class that could be installed as a plug-in.

sdpgym bench SmallInventory --agents own_agent:always_three,own_agent:BestConstant,dp
"""

import numpy as np

import sdpgym


def always_three(problem):
    return lambda observation: 3


class BestConstant(sdpgym.Agent):
    """Tries each action in every period of a batch of episodes, and keeps the best."""

    name = "best-constant"
    access = "samples"

    def __init__(self, problem, *, seed=0):
        super().__init__(problem, seed=seed)
        self.rewards = []

    @classmethod
    def objection(cls, problem):
        fits = problem.horizon and not problem.continuous and len(problem.actions) == 1
        return None if fits else "it needs a finite horizon, and an action that is one whole number"

    def _learn(self, run):
        envs = sdpgym.make_vec(self.problem, 100)
        while len(self.rewards) < envs.single_action_space.n:
            envs.reset(seed=2**40 + 100 * self.seed)  # far from the -v1 suites' episodes
            actions = np.full(100, len(self.rewards))
            self.rewards.append(
                np.mean([envs.step(actions)[1] for _ in range(self.problem.horizon)])
            )
            run.steps += 100 * self.problem.horizon
            run.record(None)
            if reason := run.exhausted():
                return run.finish(reason)
        return run.finish("all tried")

    def _act(self, observations):
        return np.full(len(observations), np.argmax(self.rewards))

    def _export(self):
        return {"rewards": np.array(self.rewards)}

    def _restore(self, arrays):
        self.rewards = arrays["rewards"].tolist()


if __name__ == "__main__":
    problem = sdpgym.problem("SmallInventory")
    policies = {"three": always_three(problem), "constant": BestConstant(problem).learn()}
    print(sdpgym.compare(problem, policies))
