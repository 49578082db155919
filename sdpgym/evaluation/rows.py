"""A leaderboard's rows."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Row:
    """One agent on one problem. Every `ci` is the half-width of a 95% interval."""

    problem: str
    agent: str
    sense: str
    mean: float | None = None
    """None, as all the figures are, if no run of the agent finished."""
    ci: float | None = None
    std: float | None = None
    cvar: float | None = None
    """The mean of the worst 5% of the episodes."""
    reference: float | None = None
    reference_kind: str | None = None
    gap: float | None = None
    """The distance from the reference as a fraction of it, positive when worse."""
    gap_ci: float | None = None
    exact_gap: float | None = None
    """The same without sampling episodes, where a suite asks for it and the policy allows it."""
    exact_gap_ci: float | None = None
    """Over the training seeds, if there are several."""
    behind: float | None = None
    """How much worse than the best row, paired by episode. None for a bound, which is unranked."""
    behind_ci: float | None = None
    tied: bool = False
    """Whether it is the best row, or the paired test cannot tell it from that."""
    access: str | None = None
    """What it had: "model", "samples", "nothing" or "future". None for a user's policy."""
    seconds: float | None = None
    env_steps: int | None = None
    """With `seconds`, what training spent, as a mean over the seeds."""
    repaired: float | None = None
    """The share of actions that were not feasible."""
    episodes: int = 0
    seeds: int = 0
    status: str = "done"
    """Or "failed", "timed out" or "too large", after a count if only some seeds were."""
    message: str | None = None
