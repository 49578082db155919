"""How large a file may be. Each limit is checked before the memory that it guards is taken."""

from collections.abc import Iterator
from contextlib import contextmanager

from sdpgym.errors import TooLargeError

BYTES = 256_000_000
"""Of a model or a table, packed or unpacked."""
JSON_VALUES = 12_000_000
NESTING = 100
TABLE_CELLS = 5_000_000
NODES = 200_000
STATES = 10_000
VARIABLES = 1_000_000
"""Over all distinct stage programs."""
GRAPH_CELLS = 50_000_000
"""Over all nodes: the variables, and the outcomes times the graph's random values."""
TERMS = 256
"""Of one MSPFormat value, once its sums and products are multiplied out."""
LARGEST = 1e30
"""Of any finite number, so that it fits an observation."""
POLICY_BYTES = 64_000_000_000


def within(source: object, count: float, limit: int, what: str) -> None:
    """Raise a `TooLargeError` if a count is past its limit.

    Args:
        source: The file that the error names.
        count: How many there are.
        limit: How many there may be.
        what: What is counted, such as "cells".
    """
    if count > limit:
        raise TooLargeError(
            f"{source} is too large: it has more than the limit of {limit:,} {what}."
        )


@contextmanager
def within_memory(source: object) -> Iterator[None]:
    """Turn a `MemoryError` in the block into a `TooLargeError` that names the file `source`."""
    try:
        yield
    except MemoryError:
        raise TooLargeError(f"{source} needs more memory than this process can have.") from None
