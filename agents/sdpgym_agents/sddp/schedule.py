"""How many trial points each iteration takes."""

import math

FIRST_PATHS = 16
_SMALL_ITERATIONS = 10
_GROWTH = 1.4
_MOST_PATHS = 1024


class GrowingSweeps:
    """Small iterations first, then ever larger ones, the last taking all the time that is left.

    A cut is soon outgrown, as the stages after it improve. So small iterations find where the
    policy goes, and the final accuracy is set by the size of the last one.
    """

    def __init__(self, earlier: int) -> None:
        self._done = earlier
        self._paths = FIRST_PATHS

    def next(self, worthwhile: bool, last_seconds: float, seconds_left: float) -> int:
        """The next size, given whether the last iteration had use for more points."""
        self._done += 1
        if self._done <= _SMALL_ITERATIONS or not worthwhile:
            self._paths = max(self._paths // 2, FIRST_PATHS)
            return self._paths
        affordable = self._paths * seconds_left / last_seconds
        wanted = self._paths * _GROWTH
        if affordable < wanted * (1 + _GROWTH):  # no room for a larger one after it
            wanted = affordable
        self._paths = min(max(math.ceil(wanted), FIRST_PATHS), _MOST_PATHS)
        return self._paths
