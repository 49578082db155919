"""Results on standard output."""

import json

from rich.console import Console, RenderableType


def show(content: RenderableType, most_columns: int = 250) -> None:
    """Print a table at its full width, since a cut-off number would be a wrong one."""
    console = Console(highlight=False, markup=False, width=most_columns)
    console.width = max(console.measure(content).maximum, 80)
    console.print(content, crop=False)


def show_json(value: object) -> None:
    """Print one JSON value. A figure that is unknown or infinite is null."""
    finite = json.loads(json.dumps(value), parse_constant=lambda _: None)
    print(json.dumps(finite, indent=2))
