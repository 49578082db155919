"""The commands about one policy: solve and evaluate."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdpgym.agent import registry
from sdpgym.agent.base import Agent
from sdpgym.agent.display import TerminalDisplay
from sdpgym.agent.lookup import as_class, find_agent, find_problem
from sdpgym.agent.training import Result
from sdpgym.checking import PositiveCount, check, defaults
from sdpgym.cli.arguments import Iterations, Json, ProblemName, Seconds, Set, Steps, settings
from sdpgym.cli.output import show_json
from sdpgym.errors import SdpgymError, unknown
from sdpgym.evaluation.episodes import Evaluation, evaluate
from sdpgym.evaluation.regret import regret
from sdpgym.evaluation.validation import write_validation
from sdpgym.formats.files import check_writable, replacing
from sdpgym.model.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def solve(
    name: ProblemName,
    agent: Annotated[str | None, typer.Option(help="By default, the strongest planner.")] = None,
    parameters: Set = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An agent's option.")
    ] = None,
    seconds: Seconds = None,
    iterations: Iterations = None,
    steps: Steps = None,
    seed: Annotated[int, typer.Option(help="The training seed.")] = 0,
    threads: Annotated[int | None, typer.Option(help="For agents that can use several.")] = None,
    save: Annotated[
        Path | None, typer.Option(help="Store the policy in this file, with checkpoints beside it.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the convergence in this file.")] = None,
    read_cuts: Annotated[Path | None, typer.Option(help="Start from SDDP.jl's cuts.")] = None,
    write_cuts: Annotated[Path | None, typer.Option(help="Store the cuts for SDDP.jl.")] = None,
    as_json: Json = False,
) -> None:
    """Train one agent and show the value that it finds."""
    problem = find_problem(name, settings(parameters, "--set"))
    kind = _planner(problem) if agent is None else as_class(find_agent(agent))
    if kind is None:
        raise SdpgymError(f"{agent} is not an Agent class. A function can be run by bench.")
    options = {"seed": seed} | settings(option, "--option")
    for key in options.keys() & {"self", "problem"}:
        raise unknown(f"parameter of {kind.name}:", key, defaults(kind))
    if check("threads", threads, PositiveCount | None) and "threads" in defaults(kind):
        options["threads"] = threads
    _check_outputs(plot, save, write_cuts)
    if (read_cuts or write_cuts) and not hasattr(kind, "read_cuts"):
        raise SdpgymError(f"{kind.name} has no cuts. Use --agent sddp.")
    trained: Any = kind(problem, **options)
    checkpoint = save and save.expanduser().with_name(f"{save.name}.checkpoint")
    with TerminalDisplay().task(f"{problem.name}: {kind.name}", seconds) as watcher:
        if read_cuts and not (checkpoint and checkpoint.exists()):
            trained.read_cuts(read_cuts)
        limits = {"seconds": seconds, "iterations": iterations, "steps": steps}
        result = _train(trained, checkpoint, progress=watcher, **limits)
        if save and checkpoint:
            checkpoint.replace(save.expanduser())
        if write_cuts:
            trained.write_cuts(write_cuts)
        if plot:
            from sdpgym.evaluation.plots import convergence  # loads matplotlib

            _draw(convergence(f"{problem.name}, {kind.name}", result), plot)
        score = evaluate(problem, trained) if result.value is None else None
    _show_result(trained, score, as_json)


def _train(agent: Agent, checkpoint: Path | None, **how: Any) -> Result:
    """The result of `learn`. Ctrl-C ends it with the policy so far, if there is one."""
    try:
        agent.learn(checkpoint=checkpoint, **how)
    except KeyboardInterrupt:
        if not agent.trained:
            raise
        if checkpoint:
            agent.save(checkpoint)
    return agent.result


def _planner(problem: Problem) -> type[Agent]:
    if kind := registry.strongest_planner(problem):
        return kind
    raise SdpgymError(f"No planner applies to {problem.name}.")


def _check_outputs(plot: Path | None, *others: Path | None) -> None:
    for path in filter(None, [plot, *others]):
        check_writable(path)
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SdpgymError(f"--plot takes a .png, .svg or .pdf file, not {plot}.")


def _draw(figure: "Figure", path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _show_result(agent: Agent, score: Evaluation | None, as_json: bool) -> None:
    problem, result = agent.problem, agent.result
    margin = f" (certified within {result.error:.2g})" if result.error else ""
    if score:
        result = replace(result, value=score.mean)
        margin = f" ± {score.ci:.3g} over {len(score.scores):,} episodes"
    if as_json:
        show_json({"problem": problem.name, "agent": agent.name} | asdict(result))
        return
    measure = "cost" if problem.sense == "min" else "profit"
    print(f"{problem.name}, {agent.name}: {measure} {result.value:,.10g}, {result.kind}{margin}")
    print(
        f"{result.seconds:.3g} s, {result.iterations:,} iterations, stopped by: {result.stopped_by}"
    )
    if result.skipped_cuts:
        print(f"Cuts skipped because no method solved one of their stages: {result.skipped_cuts:,}")
    if result.note:
        print(result.note)


def evaluate_stored(
    name: ProblemName,
    load: Annotated[Path, typer.Option(help="A policy that solve --save stored.")],
    parameters: Set = None,
    episodes: Annotated[int, typer.Option(help="How many episodes to play.")] = 1000,
    seed: Annotated[int, typer.Option(help="Chooses the episodes.")] = 0,
    judged: Annotated[
        bool, typer.Option("--regret", help="Solve the problem, and show where the policy loses.")
    ] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the regret in this file.")] = None,
    validation: Annotated[
        Path | None, typer.Option(help="Store StochOptFormat's result for the file's scenarios.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score a stored policy."""
    problem = find_problem(name, settings(parameters, "--set"))
    agent = registry.load(load, problem)
    _check_outputs(plot, validation)
    with TerminalDisplay().task(f"{problem.name}: {agent.name}", None) as watcher:
        if validation:
            write_validation(problem, agent, validation)
        score, lost = evaluate(problem, agent, episodes, seed), None
        if judged or plot:
            lost = regret(agent, _planner(problem)(problem).learn(progress=watcher), episodes, seed)
        if lost and plot:
            _draw(lost.plot(), plot)
    quantiles = {str(level): score.quantile(level) for level in (0.05, 0.25, 0.5, 0.75, 0.95)}
    if as_json:
        facts = ("sense", "mean", "ci", "std", "parts", "steps", "repairs")
        found = {"problem": problem.name, "agent": agent.name, "episodes": episodes, "seed": seed}
        found |= {"quantiles": quantiles, "cvar": score.cvar()}
        if lost:
            figures = ("mean", "ci", "exact", "gap", "reference", "reference_kind")
            parts = {
                "by_period": lost.by_period.tolist(),
                "costliest": [*map(asdict, lost.costliest)],
            }
            found["regret"] = {figure: getattr(lost, figure) for figure in figures} | parts
        show_json(found | {fact: getattr(score, fact) for fact in facts})
        return
    print(f"{problem.name}, {agent.name}: {score}")
    print(", ".join(f"{part} {mean:,.6g}" for part, mean in score.parts.items()))
    print(f"standard deviation {score.std:,.6g}, mean of the worst 5% {score.cvar():,.6g}")
    print("quantiles", ", ".join(f"{level}: {value:,.6g}" for level, value in quantiles.items()))
    if lost:
        print(lost)
