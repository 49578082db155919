"""The process in which jobs run. It reads a job from each line, and answers with a record."""

import json
import logging
import os
import queue
import signal
import sys
import threading
from dataclasses import asdict, replace


def main() -> None:
    """Serve until the input closes, which it also does if the parent is killed."""
    answers, lines = os.fdopen(os.dup(1), "w", encoding="utf-8"), os.fdopen(os.dup(0), "rb")
    os.dup2(2, 1)  # an agent's prints must not spoil the answers, nor its reads take a job
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in lines:
            jobs.put(line)
        if hasattr(os, "killpg") and os.getpgrp() == os.getpid():  # with all that it has started
            os.killpg(0, signal.SIGKILL)
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    logging.getLogger("sdpgym").setLevel(logging.ERROR)  # the parent has given the notices
    from sdpgym.agent.lookup import agent_package
    from sdpgym.agent.sources import Sources
    from sdpgym.sweeps.records import JOB
    from sdpgym.sweeps.running import run

    sources = Sources()
    sources.watch_process()
    while True:
        job = JOB.validate_python(json.loads(jobs.get()))
        if job.code:  # the agent's own package counts as the user's, even if it is installed
            sources.packages.add(agent_package(job.agent))
        record = run(job)
        record = replace(record, sources=dict(sources.digests) if job.runs_users_code else {})
        sys.stdout.flush()
        print(json.dumps(asdict(record), default=float), file=answers, flush=True)


if __name__ == "__main__":
    main()
