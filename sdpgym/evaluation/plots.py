"""Plots of training."""

from matplotlib.figure import Figure

from sdpgym.agent.training import Result


def convergence(title: str, result: Result) -> Figure:
    """The value against training time."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    points = [entry for entry in result.history if entry.value is not None]
    axes.plot([entry.seconds for entry in points], [entry.value or 0 for entry in points], ".-")
    measure = "cost" if result.sense == "min" else "profit"
    axes.set(xlabel="seconds", ylabel=f"{measure} ({result.kind})", xlim=0)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    return figure
