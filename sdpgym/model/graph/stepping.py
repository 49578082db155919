"""An env's step as one compiled call: the projection, the cost parts, and what is drawn next."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np

from sdpgym.lp import kernel
from sdpgym.lp.compiling import is_cached, routine, source_digest, step
from sdpgym.lp.interpreting import set_budget
from sdpgym.lp.kernel.driver import solve_cases
from sdpgym.lp.kernel.layout import SAME_POOL
from sdpgym.lp.solver import Solver
from sdpgym.model.columns import Array
from sdpgym.model.graph import drawing
from sdpgym.model.graph.compiled import CompiledGraph
from sdpgym.model.graph.drawing import draw
from sdpgym.model.graph.records import FIRST_STATE, MODEL, NODE, RecordLayout
from sdpgym.model.graph.sampling import FINITE_DRAWS

_EPISODES_LIKE_A_CALL = 20  # so many episodes take as long as the Python of a step in parts
_LEAST_SHARE = 256  # episodes, below which a thread costs more than it saves


class CompiledStep:
    """Steps episodes at the nodes of one stage program. Threads may share it.

    Args:
        graph: The model, whose noise must be finite.
        solver: The solver of the stage's `projection_program`, which must have a kernel.
        tables: The model's `ScenarioSampler.tables`.
    """

    patience: float = 50_000
    """How many more steps a process takes in parts, with the same results, before it compiles."""

    def __init__(self, graph: CompiledGraph, solver: Solver, tables: tuple[Array, Array]) -> None:
        assert solver.kernel is not None
        layout, self._kernel = RecordLayout(graph), solver.kernel
        ends = layout.states.stop, layout.randoms.stop, layout.beliefs.stop
        sizes = np.array([*ends, solver.program.outputs.size, graph.stops_at_random], np.int64)
        self._model = *tables, sizes
        self._spare = [self._arguments()]  # those that no thread is using
        self.ready = is_cached(_play, *self._spare[0], np.zeros((0, 0)), np.zeros((0, 0)))
        """Whether it is compiled, or deserves to be."""

    def _arguments(self) -> tuple[Array, ...]:
        """The first arguments of `_play`, with a memory of their own."""
        return *self._kernel.packed, *self._kernel.new_memory(), *self._model

    def note_use(self, episodes: int) -> None:
        """Count a step of so many episodes that it could have taken, were it `ready`."""
        CompiledStep.patience -= 1 + episodes / _EPISODES_LIKE_A_CALL
        if CompiledStep.patience <= 0:
            set_budget(0)  # interpreting it would be slower than the step in parts
            self.ready = True

    def play(self, records: Array, inputs: Array) -> int:
        """Step episodes in place, and return how many the kernel has left unsolved.

        Args:
            records: A row for each. One that is left unsolved only gets a distance of NaN.
            inputs: For each, its uniform numbers and then its `ActionCodec.request`.
        """
        try:
            arguments = self._spare.pop()
        except IndexError:
            arguments = self._arguments()
        unsolved = _play(*arguments, records, inputs)
        self._spare.append(arguments)
        return unsolved

    def play_shared(self, records: Array, inputs: Array) -> int:
        """`play`, with a large batch shared among numba's number of threads."""
        count = min(len(records) // _LEAST_SHARE, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
        if count < 2:
            return self.play(records, inputs)
        ends = itertools.pairwise(len(records) * k // count for k in range(count + 1))
        own, *shares = ((records[first:last], inputs[first:last]) for first, last in ends)
        with ThreadPoolExecutor(count) as pool:  # no thread outlives the step, so forking is safe
            helpers = [pool.submit(self.play, *share) for share in shares]
            return self.play(*own) + sum(helper.result() for helper in helpers)


@step
def _copy(source: Array, first: int, last: int, target: Array, start: int) -> None:
    for k in range(last - first):
        target[start + k] = source[first + k]


def _define(digest: str) -> Callable[..., int]:
    @routine
    def play(
        reals: Array,
        integers: Array,
        kept_reals: Array,
        kept_integers: Array,
        index: Array,
        figures: Array,
        sizes: Array,
        records: Array,
        inputs: Array,
    ) -> int:
        """See `CompiledStep.play`. The arguments are not in tuples, which numba reads slowly.

        They are the kernel's program and memory, and the sampler's tables. `sizes` holds the ends
        of a record's states, random values and beliefs, the number of the program's outputs, and
        whether an episode may stop at random.
        """
        _ = digest  # part of the cache's key
        randoms, beliefs, results, width = sizes[0], sizes[1], sizes[2], sizes[3]
        (count, given), dimension = inputs.shape, randoms - FIRST_STATE
        states = np.empty((count, dimension))
        parameters = np.empty((count, beliefs - randoms + given - FINITE_DRAWS))
        pairs = np.empty((2, count), np.int64)
        for k in range(count):
            _copy(records[k], FIRST_STATE, randoms, states[k], 0)
            _copy(records[k], randoms, beliefs, parameters[k], 0)
            _copy(inputs[k], FINITE_DRAWS, given, parameters[k], beliefs - randoms)
            pairs[0, k] = pairs[1, k] = k

        status, outputs = np.zeros(count, np.int8), np.zeros((count, width))
        found = status, np.zeros(count), np.zeros((count, dimension)), outputs
        program, memory = (reals, integers), (kept_reals, kept_integers)
        cuts = figures[:0].reshape(0, 1, 0), sizes[:0], 0.0
        # A bare constant would make numba compile a copy of the kernel for that value.
        independent, start = np.bool_(True), np.int64(SAME_POOL)
        unsolved = solve_cases(
            program, memory, (states, parameters, pairs), cuts, independent, start, found
        )

        for k in range(count):
            record = records[k]
            if status[k]:
                record[-1] = np.nan
                continue
            _copy(outputs[k], 0, dimension, record, FIRST_STATE)
            _copy(outputs[k], width - (len(record) - results), width, record, results)
            for place in range(randoms, beliefs):
                record[place] = 0.0
            choice = int(record[NODE]), np.int64(0), int(record[MODEL])
            drawn, believed = record[randoms:beliefs], record[beliefs:results]
            record[NODE] = draw((index, figures), choice, inputs[k], sizes[4] > 0, drawn, believed)
        return unsolved

    return play


_SOURCES = Path(kernel.__file__).parent, Path(drawing.__file__)
_play = _define(source_digest(*_SOURCES) + repr((NODE, MODEL, FIRST_STATE, FINITE_DRAWS)))
