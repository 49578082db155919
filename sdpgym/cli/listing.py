"""What `sdpgym list` shows.

Which agents apply to a problem can be told only from the built problem, and building them all takes
seconds. So listing.json holds the answers for this package's own agents. `make format` writes it by
running this module, and a test keeps it true.
"""

import inspect
import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sdpgym import problems
from sdpgym.agent import registry
from sdpgym.checking import defaults
from sdpgym.envs.registration import env_id

_STORED = Path(__file__).with_name("listing.json")


def listing() -> list[dict[str, Any]]:
    """An entry for each catalogue problem. Problems are built only to try a plug-in on them."""
    stored, installed = json.loads(_STORED.read_text(encoding="utf-8")), registry.entry_points()
    strengths, plug_ins = {}, []
    for name, point in installed.items():
        known = stored["agents"].get(name)
        if known is None or known["class"] != point.value:
            plug_ins.append(name)
        elif known["needs"] is None or find_spec(known["needs"]):
            strengths[name] = known["strength"]
    entries: list[dict[str, Any]] = stored["problems"]
    for entry in entries:
        suited = {name: strengths[name] for name in entry["agents"] if name in strengths}
        if plug_ins:
            problem = problems.problem(entry["name"])
            kinds = {name: registry.agent_class(name) for name in plug_ins}
            suited |= {n: k.strength for n, k in kinds.items() if k.objection(problem) is None}
        entry["agents"] = sorted(filter(suited.__contains__, installed), key=lambda n: -suited[n])
    return entries


def fresh_text() -> str:
    """What listing.json must hold, worked out from the problems. It needs the `rl` extra."""
    agents = {
        name: {"class": point.value, "strength": kind.strength, "needs": kind._needed_package()}
        for name, point in sorted(registry.entry_points().items())
        if point.module.partition(".")[0] == "sdpgym_agents" and (kind := point.load())
    }
    entries = [
        {
            "name": problem.name,
            "id": env_id(problem.name),
            "summary": (inspect.getdoc(problem) or "").partition("\n")[0],
            "sense": problem.sense,
            "parameters": defaults(type(problem)),
            "agents": sorted(k.name for k in registry.applicable(problem) if k.name in agents),
        }
        for problem in map(problems.problem, problems.CATALOGUE)
    ]
    agent_lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in agents.items())
    problem_lines = ",\n".join(map(json.dumps, entries))
    return f'{{"agents": {{\n{agent_lines}\n}}, "problems": [\n{problem_lines}\n]}}\n'


if __name__ == "__main__":
    _STORED.write_text(fresh_text(), encoding="utf-8")
