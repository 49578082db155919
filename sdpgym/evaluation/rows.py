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
    """Otherwise "failed", "timed out" or "too large", after a count if only some seeds were."""
    message: str | None = None
    """Why a run failed, and a sentence on each of the `marks`."""
    marks: tuple[str, ...] = ()
    """Any of "overspent", "no samples", "saw test episodes", "false claim", "beats reference"."""
    reference_claimed_by: str | None = None
    """The agent on whose word the reference rests, where sdpgym has not proved one."""
    reference_beaten: bool = False
    """Whether some row of this problem beats the reference beyond doubt."""

    def marked(self, mark: str, sentence: str) -> "Row":
        """The row with one more mark.

        Args:
            mark: A word or two for the table.
            sentence: What it means for this row, which is added to `message`.
        """
        message = f"{self.message} {sentence}" if self.message else sentence
        return replace(self, marks=(*self.marks, mark), message=message)
