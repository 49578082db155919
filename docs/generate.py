"""Write the pages that come from docstrings: one for each family of envs, and the API.

It also draws the picture of each env that has none. To draw one again, delete it.
"""

import inspect
import json
import re
from pathlib import Path

from PIL import Image

import sdpgym
import sdpgym_agents
from sdpgym.checking import defaults
from sdpgym.problems import CATALOGUE, problem_class
from sdpgym_agents import plugins, risk, scenarios

FAMILIES = {
    "inventory": ("Inventory", "SmallInventory|LotSizing|LostSales|.*Newsvendor|Assembly"),
    "harder-inventory": (
        "Perishables, two suppliers and stages in series",
        "Perishable|DualSourcing|Serial|Substitution",
    ),
    "bowser": ("Bowser routing", "Bowser.*"),
    "hydrothermal": ("Hydrothermal planning", "Hydrothermal.*"),
    "cheese": ("Cheese", "Cheese.*"),
    "tiger": ("Tiger", "Tiger"),
    "random-instances": ("Random instances", "Random.*"),
    "applications": ("Production, portfolio and airline", "Production|Portfolio|Airline"),
}
INTRODUCTIONS = {
    "inventory": """
        In these problems you order one good to meet a random demand. Too much costs money to
        hold, and too little loses sales or leaves a *backlog* of units that are owed.
        SmallInventory, LotSizing and LostSales have whole units, and `dp` solves them exactly.
        The newsvendors and Assembly have continuous amounts, and are for SDDP and its family.""",
    "harder-inventory": """
        These inventory problems have a state of many parts, and most have several orders to
        place at once. A *lead time* is the number of periods that an order takes to arrive.
        Each problem has classic [ordering rules](../agents.md#ordering-rules) to compare with.""",
    "bowser": """
        A *bowser* is a small fuel tanker. It drives around a building site to refuel the
        machines there, called *assets*, and fills up at a *cistern*. Driving costs money, and
        so does an asset that runs dry. jsdp is Rossi's Java library, from which the instances
        are known.""",
    "hydrothermal": """
        A power system meets its demand with water, which is free but limited, or with thermal
        plants, which burn fuel. Water that is used today may be missed in a drought, when unmet
        demand, the *deficit*, costs far more than fuel. States and actions are continuous, so
        the reference is a bound from [SDDP](../guides/sddp.md).""",
    "cheese": """
        A farmer makes cheese and sells it at a market. These small problems show [decisions
        that change the probabilities](../guides/nonconvex.md) of what happens next, and
        learning which of two models is true.""",
    "tiger": """
        This is the classic problem of partial observation. With `observation="raw"` it tests
        whether an agent can remember.""",
    "random-instances": """
        In these problems each episode plays another instance, whose figures are part of the
        observation. An agent has to generalise, since it is scored on instances that it never
        trained on.""",
    "applications": """
        These are larger applications from the literature on SDDP. Their noise is continuous or
        depends on its past, so a planner solves [a finite model](../guides/true-processes.md)
        of it. MSPPy is a Python library for such problems, and its paper describes two of them.""",
}
HERE = Path(__file__).parent
# The parameters of an env's picture, where the defaults would show less.
PICTURED = {
    "LostSales": {"lead_time": 4},
    "Perishable": {"lead_time": 2},
    "DualSourcing": {"lead_time": 3},
    "MarkovNewsvendor": {"case": "discovery"},
    "Production": {"goods": 4},
    "Portfolio": {"assets": 12},
}
# The agent that plays in it, where neither dp nor a few iterations of SDDP will do.
PLAYERS = {
    "Serial": sdpgym_agents.ShangSong,
    "Random.*": sdpgym_agents.Myopic,
    "Airline|Assembly|Portfolio|Production|.*Discovery|Markov.*|.*Security": sdpgym_agents.Random,
}
ORIGIN = "`make format` writes this page from the docstrings."


def family(page: str) -> str:
    title, pattern = FAMILIES[page]
    lines = [
        f"# {title}\n\n{inspect.cleandoc(INTRODUCTIONS[page])}\n",
        "Each env has the id `sdpgym/<Name>-v0`. Give its parameters as keywords, or with `--set`",
        "on the command line. The defaults below are in JSON, where `null` is `None`. A reward's",
        '*parts* are the keys of `info["costs"]`. [Envs](../envs.md) has the rules that all keep.',
        ORIGIN,
    ]
    for name in filter(re.compile(pattern).fullmatch, CATALOGUE):
        kind = problem_class(name)
        description = inspect.getdoc(kind).partition("\n\nArgs:")[0]
        summary, _, sections = description.partition("\n\n")
        listed = re.sub(r"^(\w+):", r"- **\1.**", sections, flags=re.MULTILINE)
        given = "".join(f", with {key}={value}" for key, value in PICTURED.get(name, {}).items())
        lines += [f"\n## {name}\n\n{summary}\n", f"![{name}{given}](../pictures/{name}.png)\n"]
        lines += [listed.replace("\n    ", "\n  "), ""]
        lines += ["| parameter | default | meaning |", "| --- | --- | --- |"]
        meanings = explained(kind)
        for key, value in defaults(kind).items():
            lines.append(f"| `{key}` | `{json.dumps(value)}` | {meanings[key]} |")
    return "\n".join(lines) + "\n"


def draw_picture(name: str, path: Path) -> None:
    """Store the env's picture from the middle of an episode, in few colours to keep it small."""
    env = sdpgym.make(name, render_mode="rgb_array", **PICTURED.get(name, {}))
    problem = env.unwrapped.problem
    if own := [kind for pattern, kind in PLAYERS.items() if re.fullmatch(pattern, name)]:
        agent = own[0](problem).learn()
    elif problem.continuous:
        agent = sdpgym_agents.SDDP(problem).learn(iterations=5)
    else:
        agent = sdpgym_agents.DP(problem).learn()
    observation, _ = env.reset(seed=1)
    for _ in range(min(2 * problem.criterion.length // 3, 9)):
        picture = env.render()
        observation, _, terminated, _, _ = env.step(agent.predict(observation)[0])
        if terminated:
            break
    else:
        picture = env.render()
    path.parent.mkdir(exist_ok=True)
    Image.fromarray(picture).quantize(64, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def explained(kind: type) -> dict[str, str]:
    """What the `Args:` of a class, or else those of its parents, say of each argument."""
    found = {}
    for owner in reversed(kind.__mro__):
        section = inspect.cleandoc(owner.__doc__ or "").partition("\nArgs:\n")[2]
        for name, text in re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", section, re.MULTILINE):
            found[name] = " ".join(text.split())
    return found


def entry(name: str, thing: object) -> str:
    summary = " ".join((inspect.getdoc(thing) or "").partition("\n\n")[0].split())
    if not callable(thing) or inspect.isabstract(thing) or issubclass_of(thing, (Exception, dict)):
        return f"- `{name}`: {summary}"
    if thing is scenarios.Lattice:
        return entry(f"{name}.of", thing.of)
    if thing in (sdpgym.Result, sdpgym.Run, sdpgym.Stage):  # which the package makes
        return f"- `{name}`: {summary}"
    parameters = inspect.signature(thing).parameters.values()
    placed = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    named = defaults(thing)
    words = [p.name + ("" if p.default is p.empty else f"={p.default!r}") for p in placed]
    words += ["*"] * bool(named)
    words += [k + ("" if v is inspect.Parameter.empty else f"={v!r}") for k, v in named.items()]
    if inspect.isfunction(thing):
        words += [f"**{p.name}" for p in parameters if p.kind is p.VAR_KEYWORD]
    return f"- `{name}({', '.join(words)})`: {summary}"


def issubclass_of(thing: object, kinds: tuple[type, ...]) -> bool:
    return isinstance(thing, type) and issubclass(thing, kinds)


def api() -> str:
    lines = [
        "# API\n",
        "These names and their arguments keep working in every later release, and so do the",
        "methods and fields that this manual uses. Any others are the package's own. `help()` on",
        f"a name has the details.\n{ORIGIN}",
    ]
    for module in sdpgym, sdpgym.model, sdpgym.processes, sdpgym_agents, plugins, risk, scenarios:
        lines.append(f"\n## {module.__name__}\n")
        lines += [entry(name, getattr(module, name)) for name in sorted(module.__all__)]
    return "\n".join(lines) + "\n"


def pages() -> dict[Path, str]:
    found = {HERE / f"envs/{name}.md": family(name) for name in FAMILIES}
    return found | {HERE / "api.md": api()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
    for name in CATALOGUE:
        if not (path := HERE / f"pictures/{name}.png").exists():
            draw_picture(name, path)
