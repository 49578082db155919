"""Threads that share out the blocks of a sweep."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from importlib import import_module
from typing import TypeVar

import numpy as np

from sdpgym_agents.dp.limits import Deadline

Block = TypeVar("Block")
Answer = TypeVar("Answer")


def available_cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def load_kernels(deadline: Deadline) -> None:
    """Import numba and compile the kernels. If the time runs out, that goes on by itself."""
    pool = ThreadPoolExecutor(1)
    loading = pool.submit(lambda: import_module(f"{__package__}.kernels").compile_all())
    pool.shutdown(wait=False)
    while not wait([loading], timeout=0.05).done:
        deadline.check()
    loading.result()


def keep_freed_memory(size: int) -> None:
    """Have the C library reuse the memory of temporary arrays up to this size, in bytes.

    glibc gives the pages of a large array back to the system, and faulting them in again for each
    block can take as long as the arithmetic. It stops doing so for any size that it has once freed.
    """
    np.empty(min(size, 30_000_000), np.uint8)


def map_blocks(
    function: Callable[[Block], Answer], blocks: Sequence[Block], threads: int, deadline: Deadline
) -> list[Answer]:
    """The function's answer for each block, in order. No thread outlives an error."""
    answers: dict[int, Answer] = {}
    waiting, failed = iter(range(len(blocks))), threading.Event()

    def work() -> None:
        try:
            for index in waiting:
                if failed.is_set():
                    return
                deadline.check()
                answers[index] = function(blocks[index])
        except BaseException:
            failed.set()
            raise

    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(work) for _ in range(min(threads, len(blocks)) - 1)]
        work()
    for helper in helpers:
        helper.result()
    return [answers[index] for index in range(len(blocks))]
