"""What comparing two expressions gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

from sdpgym.errors import SdpgymError
from sdpgym.lp.terms import Array, Terms
from sdpgym.model.graph.atoms import Atom


@dataclass(frozen=True, eq=False)
class Constraint:
    """An array of rows, each of which must be at most 0, or equal to 0."""

    terms: Terms
    """The smaller side minus the larger one."""
    equality: bool
    shape: tuple[int, ...]
    subtracted: Array
    """A mask of the terms that come from the larger side. It serves only to show the rows."""
    flipped: Any = False
    """Whether it was written with >=: one answer, or an array with one for each row."""
    names: Sequence[str] = ()
    """The user's name for each row, if any have one."""
    atoms: Mapping[int, Atom] = field(default_factory=dict)
    """The atoms that its symbols stand for, as in `Expression`."""

    def __bool__(self, *_: Any) -> NoReturn:
        raise SdpgymError(
            "A constraint is not true or false, so it cannot go into if, np.where or arithmetic. "
            "Write a <= x <= b as two constraints. For the larger of two use np.maximum, and for "
            "a choice use an integer variable."
        )

    __and__ = __or__ = __mul__ = __rmul__ = __add__ = __radd__ = __bool__
