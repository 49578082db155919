"""Print each dependency that a user can install, pinned to the lowest version that we allow."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [extra for name, extra in project["optional-dependencies"].items() if name != "dev"]
for requirements in project["dependencies"], *extras:
    for requirement in requirements:
        floor = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if floor is None:
            raise SystemExit(f"Give {requirement} a lowest version in pyproject.toml, with >=.")
        print(f"{floor[1]}=={floor[2]}")
