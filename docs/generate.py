"""Write the pages that come from docstrings: one for each family of envs, and the API."""

import inspect
import json
import re
from pathlib import Path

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
    "applications": ("Production, portfolio and airline", "Production|Portfolio|Airline"),
}
ORIGIN = "`make format` writes this page from the docstrings."


def family(title: str, pattern: str) -> str:
    lines = [
        f"# {title}\n",
        "Each has the id `sdpgym/<Name>-v0`, and takes its parameters as keywords or with `--set`.",
        f"[Envs](../envs.md) has the rules that all keep. {ORIGIN}",
    ]
    for name in filter(re.compile(pattern).fullmatch, CATALOGUE):
        kind = problem_class(name)
        description = inspect.getdoc(kind).partition("\n\nArgs:")[0]
        summary, _, sections = description.partition("\n\n")
        listed = re.sub(r"^(\w+):", r"- **\1.**", sections, flags=re.MULTILINE)
        lines += [f"\n## {name}\n\n{summary}\n", listed.replace("\n    ", "\n  "), ""]
        lines += ["| parameter | default | meaning |", "| --- | --- | --- |"]
        meanings = explained(kind)
        for key, value in defaults(kind).items():
            lines.append(f"| `{key}` | `{json.dumps(value)}` | {meanings[key]} |")
    return "\n".join(lines) + "\n"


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
    here = Path(__file__).parent
    found = {here / f"envs/{name}.md": family(*about) for name, about in FAMILIES.items()}
    return found | {here / "api.md": api()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
