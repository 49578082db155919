"""Write the built-in power system as tables, raise its demand by a tenth, and see what it costs."""

import csv
import subprocess
import sys
import tempfile
from pathlib import Path

import sdpgym
from sdpgym_agents import SDDP

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "sdpgym", "convert", "Hydrothermal", folder], check=True
        )
        table = Path(folder, "demand.csv")
        header, *months = csv.reader(table.read_text().splitlines())
        raised = [[month, *(1.1 * float(cell) for cell in cells)] for month, *cells in months]
        with table.open("w", newline="") as file:
            csv.writer(file).writerows([header, *raised])
        for label, data in ("built in", None), ("a tenth more", folder):
            result = (
                SDDP(sdpgym.problem("Hydrothermal", stages=3, data=data)).learn(iterations=5).result
            )
            print(f"{label}: {result.kind} {result.value:,.0f}")
