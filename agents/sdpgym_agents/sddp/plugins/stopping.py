"""The stopping rules behind the options `stall`, `tolerance`, `gap` and `improvement`."""

import math
from dataclasses import dataclass

from sdpgym.envs.streams import episode_seeds
from sdpgym.evaluation.statistics import interval
from sdpgym.model.columns import Array
from sdpgym_agents.sddp.bounds.estimate import relative_gap, sample_costs
from sdpgym_agents.sddp.plugins.protocols import TrainingState

_ROUNDING = 1e-9
_LEAST_PATHS_BETWEEN_CHECKS = 40


@dataclass
class Stalling:
    """Holds when no cut has raised a cost-to-go for some iterations. That proves no optimum.

    On a cyclic graph, what matters may lie beyond where those iterations went. So the rule first
    asks for one path that runs until its discounted weight is negligible, which must gain nothing.

    Args:
        iterations: How many idle iterations in a row it takes.
        tolerance: The largest gain that counts as none, as a fraction of the bound.
        reason: What `stopped_by` then says.
        look_every: The iterations after which to ask for such a path in any case.
    """

    iterations: int
    tolerance: float = _ROUNDING
    reason: str = "stalled"
    look_every: float = math.inf
    _idle: int = 0

    def __call__(self, training: TrainingState) -> str | None:
        least = self.tolerance * abs(training.bound) + _ROUNDING * training.graph.cost_unit
        self._idle = 0 if training.gain > least else self._idle + 1
        stalled = self._idle >= self.iterations and not training.mid_sweep
        if training.graph.horizon or (stalled and training.look_far):
            return self.reason if stalled else None
        training.look_far = stalled or training.iterations % self.look_every == 0
        return None


@dataclass
class Statistical:
    """Samples the policy's cost each time the work has grown by half, and makes two tests.

    Args:
        episodes: The size of the sample, of tuning episodes.
        gap: Stop when the far end of the cost's 95% interval is within this fraction of the bound.
        improvement: Stop when, on the same episodes, the policy is confidently no more than this
            fraction better than at the check before.
    """

    episodes: int
    gap: float | None
    improvement: float | None
    _paths: float = 0
    _due: float = _LEAST_PATHS_BETWEEN_CHECKS
    _costs: Array | None = None

    def __call__(self, training: TrainingState) -> str | None:
        self._paths, training.gap = self._paths + (training.paths or training.plugins.paths), None
        if self._paths < self._due or training.run.exhausted(ahead=1):
            return None
        self._due = self._paths + max(self._paths / 2, _LEAST_PATHS_BETWEEN_CHECKS)
        seeds, earlier = episode_seeds("tuning", training.seed, self.episodes), self._costs
        self._costs = sample_costs(training.policy, seeds, training.workers)
        (mean, ci), bound = interval(self._costs), training.bound
        training.gap = relative_gap(training.graph, mean, bound)
        if self.gap is not None and mean + ci - bound <= self.gap * abs(bound):
            return "gap"
        if self.improvement is not None and earlier is not None:
            change, margin = interval(earlier - self._costs)
            if abs(change) + margin <= self.improvement * abs(mean):
                return "improvement"
        return None
