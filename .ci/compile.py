"""Fill numba's cache, so that the processes of a test or a benchmark need not each compile."""

import sdpgym
from sdpgym.lp.interpreting import set_budget
from sdpgym.model.graph.stepping import CompiledStep
from sdpgym_agents import HDDP
from sdpgym_agents.sddp.compiled.chain import compile_pass

set_budget(0)
CompiledStep.patience = 0
problem = sdpgym.problem("Assembly", scenarios=2)
HDDP(problem)
compile_pass()
env = sdpgym.make(problem)
env.reset()
env.step(env.action_space.sample())
