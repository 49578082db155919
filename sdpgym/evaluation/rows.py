"""A leaderboard's rows, and the file that stores them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from sdpgym.formats.files import PathLike, write_json

FORMAT = "sdpgym-leaderboard"
VERSION = 1


@dataclass(frozen=True, kw_only=True)
class Row:
    """One agent on one problem. Every `ci` is the half-width of a 95% interval."""

    problem: str
    agent: str
    sense: str
    mean: float
    ci: float
    std: float
    cvar: float
    """The mean of the worst 5% of the episodes."""
    reference: float | None
    reference_kind: str | None
    gap: float | None
    """The distance from the reference as a fraction of it, positive when worse."""
    gap_ci: float | None
    behind: float | None
    """How much worse than the best row, paired by episode. None for a bound, which is unranked."""
    behind_ci: float | None
    access: str | None
    """What it had: "model", "samples", "nothing" or "future". None for a user's policy."""
    seconds: float | None
    env_steps: int | None
    """With `seconds`, what training spent, as a mean over the seeds."""
    repaired: float
    """The share of actions that were not feasible."""
    episodes: int
    seeds: int


def write_rows(path: PathLike, rows: Sequence[Row], settings: Mapping[str, object]) -> None:
    """Store a leaderboard with the settings that gave it."""
    stored = {"format": FORMAT, "version": VERSION, "settings": settings}
    write_json(path, stored | {"rows": [asdict(row) for row in rows]})
