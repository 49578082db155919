"""A leaderboard's rows."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Row:
    """One agent on one problem. Every `ci` is the half-width of a 95% interval."""

    problem: str
    """The problem's name, with any parameters."""
    agent: str
    """The row's name."""
    sense: str
    """Whether scores are costs ("min") or profits ("max")."""
    mean: float | None = None
    """The mean score. None, as all the figures are, if no run of the agent finished."""
    ci: float | None = None
    """None, as every interval is, for a single episode."""
    std: float | None = None
    """The standard deviation of the episodes' scores."""
    cvar: float | None = None
    """The mean of the worst 5% of the episodes."""
    reference: float | None = None
    """The value from which gaps are measured."""
    reference_kind: str | None = None
    """Whether that is the "optimum" or a "bound"."""
    gap: float | None = None
    """The best estimate of the distance from the reference, as a fraction, positive when worse."""
    gap_ci: float | None = None
    exact_gap: float | None = None
    """The gap again, if it is free of the sampling of episodes."""
    exact_gap_ci: float | None = None
    """Over the training seeds, if there are several."""
    behind: float | None = None
    """How much worse than the best row, paired by episode. None for a bound, which is unranked."""
    behind_ci: float | None = None
    tied: bool = False
    """Whether it is the best row, or the paired test cannot tell it from that."""
    access: str | None = None
    """What it had: "model", "simulator", "samples", "nothing" or "future". None if unknown."""
    seconds: float | None = None
    env_steps: int | None = None
    """With `seconds`, what training spent, as a mean over the seeds. A published row's seconds
    are the processor's."""
    repaired: float | None = None
    """The share of actions that were not feasible."""
    episodes: int = 0
    seeds: int = 0
    status: str = "done"
    """Otherwise "failed", "timed out" or "too large", after a count if only some seeds were."""
    message: str | None = None
    """Why a run failed, and a sentence on each of the `marks`."""
    marks: tuple[str, ...] = ()
    """Any of "overspent", "no samples", "saw test episodes", "false claim", "beats reference"."""
    reference_claimed_by: str | None = None
    """The agent on whose word the reference rests, where sdpgym has not proved one."""
    reference_beaten: bool = False
    """Whether some row of this problem beats the reference beyond doubt."""
    gap_method: str | None = None
    """How the gap was found: "exact", "control variate", "paired" or "plain"."""
    slack: float | None = None
    """For a bound, the gap of its planner's own policy. The optimum lies within that of the bound,
    so up to this much of any row's gap is the bound's and not the agent's."""
    slack_ci: float | None = None
    published: bool = False
    """Whether the row ships with sdpgym, and was not run here."""
    command: str | None = None
    """For a published row, the command that makes it again and checks it."""
    ladder: str | None = None
    """In a suite of ladders, the one on which the problem is a rung."""
    skill: str | None = None
    """What that ladder stresses."""
    difficulty: float | None = None
    """The problem's place on its ladder."""
    difficulty_name: str | None = None
    """What the difficulty measures, such as the lead time."""

    def marked(self, mark: str, sentence: str) -> "Row":
        """The row with one more mark.

        Args:
            mark: A word or two for the table.
            sentence: What it means for this row, which is added to `message`.
        """
        message = f"{self.message} {sentence}" if self.message else sentence
        return replace(self, marks=(*self.marks, mark), message=message)
