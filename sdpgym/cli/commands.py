"""The commands and their flags."""

import inspect
import textwrap
from dataclasses import asdict, replace
from importlib import metadata
from pathlib import Path
from typing import Annotated, Any

import typer

from sdpgym import problems
from sdpgym.agent import registry
from sdpgym.agent.display import TerminalDisplay
from sdpgym.checking import Positive, PositiveCount, check, defaults
from sdpgym.cli.arguments import choose_agents, find_problem, settings
from sdpgym.cli.output import show, show_json
from sdpgym.envs.registration import env_id
from sdpgym.errors import SdpgymError
from sdpgym.evaluation import bench as benching
from sdpgym.evaluation import suites
from sdpgym.evaluation.episodes import Episodes, evaluate
from sdpgym.evaluation.rows import Row, write_rows
from sdpgym.evaluation.tables import leaderboard
from sdpgym.formats.files import check_writable, replacing

app = typer.Typer(
    help="The reinforcement-learning benchmark in which the optimum is known.",
    add_completion=False,
    pretty_exceptions_enable=False,
)

_PROBLEM = "A catalogue name, or module:callable."
ProblemName = Annotated[str, typer.Argument(metavar="PROBLEM", help=_PROBLEM)]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A problem's parameter: JSON, or a string."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Seconds = Annotated[float | None, typer.Option(help="The most time to train for.")]


@app.command("list")
def list_problems(as_json: Json = False) -> None:
    """Show the problems, their parameters, and the agents that apply."""
    entries: list[dict[str, Any]] = []
    for name in problems.CATALOGUE:
        problem = problems.problem(name)
        entries.append(
            {
                "name": name,
                "id": env_id(name),
                "summary": (inspect.getdoc(problem) or "").partition("\n")[0],
                "sense": problem.sense,
                "parameters": defaults(type(problem)),
                "agents": [agent.name for agent in registry.applicable(problem)],
            }
        )
    if as_json:
        show_json(entries)
        return
    for entry in entries:
        parameters = (
            key if value is None else f"{key}={value}".replace(" ", "")
            for key, value in entry["parameters"].items()
        )
        print(f"{entry['name']}: {entry['summary']}")
        for line in f"--set    {' '.join(parameters)}", f"agents   {' '.join(entry['agents'])}":
            print(
                textwrap.fill(f"  {line}", 96, subsequent_indent=" " * 11, break_on_hyphens=False)
            )
        print()


@app.command()
def solve(
    name: ProblemName,
    agent: Annotated[str | None, typer.Option(help="By default, the strongest planner.")] = None,
    parameters: Set = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An agent's option.")
    ] = None,
    seconds: Seconds = None,
    iterations: Annotated[int | None, typer.Option(help="The most iterations.")] = None,
    seed: Annotated[int, typer.Option(help="The training seed.")] = 0,
    threads: Annotated[int | None, typer.Option(help="For agents that can use several.")] = None,
    save: Annotated[Path | None, typer.Option(help="Store the policy in this file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the convergence in this file.")] = None,
    as_json: Json = False,
) -> None:
    """Train one agent and show the value that it finds."""
    problem = find_problem(name, settings(parameters, "--set"))
    kind = registry.strongest_planner(problem) if agent is None else registry.agent_class(agent)
    if kind is None:
        raise SdpgymError(f"No planner applies to {problem.name}. Name a learner with --agent.")
    options = {"seed": seed} | settings(option, "--option")
    if check("threads", threads, PositiveCount | None) and "threads" in defaults(kind):
        options["threads"] = threads
    for path in filter(None, [save, plot]):
        check_writable(path)
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SdpgymError(f"--plot takes a .png, .svg or .pdf file, not {plot}.")
    trained = kind(problem, **options)
    with TerminalDisplay().task(f"{problem.name}: {kind.name}", seconds) as watcher:
        result = trained.learn(seconds=seconds, iterations=iterations, progress=watcher).result
        if save:
            trained.save(save)
        if plot:
            from sdpgym.evaluation.plots import convergence  # loads matplotlib

            with replacing(plot) as file:
                figure = convergence(f"{problem.name}, {kind.name}", result)
                figure.savefig(file, format=plot.suffix[1:].lower())
        if result.value is None:
            score = evaluate(problem, trained)
            result = replace(result, value=score.mean)
            margin = f" ± {score.ci:.3g} over {len(score.scores):,} episodes"
        else:
            margin = f" (certified within {result.error:.2g})" if result.error else ""
    if as_json:
        show_json({"problem": problem.name, "agent": kind.name} | asdict(result))
        return
    measure = "cost" if problem.sense == "min" else "profit"
    print(f"{problem.name}, {kind.name}: {measure} {result.value:,.10g}, {result.kind}{margin}")
    print(
        f"{result.seconds:.3g} s, {result.iterations:,} iterations, stopped by: {result.stopped_by}"
    )
    if result.note:
        print(result.note)


@app.command("evaluate")
def evaluate_stored(
    name: ProblemName,
    load: Annotated[Path, typer.Option(help="A policy that solve --save stored.")],
    parameters: Set = None,
    episodes: Annotated[int, typer.Option(help="How many episodes to play.")] = 1000,
    seed: Annotated[int, typer.Option(help="Chooses the episodes.")] = 0,
    as_json: Json = False,
) -> None:
    """Score a stored policy."""
    problem = find_problem(name, settings(parameters, "--set"))
    agent = registry.load(load, problem)
    with TerminalDisplay().task(f"{problem.name}: {agent.name}", None):
        score = evaluate(problem, agent, episodes, seed)
    quantiles = {str(level): score.quantile(level) for level in (0.05, 0.25, 0.5, 0.75, 0.95)}
    if as_json:
        facts = ("sense", "mean", "ci", "std", "parts", "steps", "repairs")
        found = {"problem": problem.name, "agent": agent.name, "episodes": episodes, "seed": seed}
        found |= {"quantiles": quantiles, "cvar": score.cvar()}
        show_json(found | {fact: getattr(score, fact) for fact in facts})
        return
    print(f"{problem.name}, {agent.name}: {score}")
    print(", ".join(f"{part} {mean:,.6g}" for part, mean in score.parts.items()))
    print(f"standard deviation {score.std:,.6g}, mean of the worst 5% {score.cvar():,.6g}")
    print("quantiles", ", ".join(f"{level}: {value:,.6g}" for level, value in quantiles.items()))


@app.command()
def bench(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[PROBLEM]...", help=_PROBLEM)
    ] = None,
    suite: Annotated[str | None, typer.Option(help="Without a problem: quick.")] = None,
    agents: Annotated[
        str | None, typer.Option(metavar="A,B", help="By default, all that apply.")
    ] = None,
    parameters: Set = None,
    seconds: Seconds = None,
    seeds: Annotated[int, typer.Option(help="Training seeds for each agent.")] = 1,
    episodes: Annotated[int | None, typer.Option(help="How many episodes to play.")] = None,
    out: Annotated[Path | None, typer.Option(help="Store leaderboard.json here.")] = None,
    as_json: Json = False,
) -> None:
    """Train agents, play them on the same episodes, and rank them."""
    limits = {
        "seconds": check("seconds", seconds, Positive | None),
        "episodes": check("episodes", episodes, Episodes | None),
    }
    check("seeds", seeds, PositiveCount)
    entries = [
        replace(entry, **{key: value for key, value in limits.items() if value})
        for entry in _entries(names or [], suite, settings(parameters, "--set"))
    ]
    found = [find_problem(entry.problem, entry.parameters) for entry in entries]
    chosen = choose_agents(agents, found)
    if out:
        check_writable(out / "leaderboard.json")
    rows: list[Row] = []
    for entry, problem, kinds in zip(entries, found, chosen, strict=True):
        if not kinds:
            continue
        required = agents is not None and len(entries) == 1
        rows += benching.bench(problem, entry, kinds, seeds, TerminalDisplay(), required).rows
        if out:  # after each problem, so that a failure later on loses nothing
            used = {"sdpgym": metadata.version("sdpgym"), "entries": [*map(asdict, entries)]}
            write_rows(out / "leaderboard.json", rows, used)
    if as_json:
        show_json([asdict(row) for row in rows])
        return
    for label in dict.fromkeys(row.problem for row in rows):
        print()
        show(leaderboard([row for row in rows if row.problem == label]))


def _entries(names: list[str], suite: str | None, parameters: dict[str, Any]) -> list[suites.Entry]:
    if parameters and not names:
        raise SdpgymError("--set applies to named problems, not to a suite. Name a problem.")
    named = [suites.Entry(name, parameters) for name in dict.fromkeys(names)]
    return [*suites.suite(suite or "quick"), *named] if suite or not names else named
