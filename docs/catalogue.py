"""Print docs/problems.md from the problems' docstrings."""

import inspect
import json
import re

from sdpgym.checking import defaults
from sdpgym.problems import CATALOGUE, problem_class

print("# Problems\n")
print("Each has the id `sdpgym/<Name>-v0`, and takes its parameters as keywords or with `--set`.")
print("`make format` writes this page from the docstrings.")
for name in CATALOGUE:
    kind = problem_class(name)
    summary, _, sections = inspect.getdoc(kind).partition("\n\n")
    print(f"\n## {name}\n\n{summary}\n")
    print(re.sub(r"^(\w+):", r"- **\1.**", sections, flags=re.MULTILINE).replace("\n    ", "\n  "))
    given = (f"`{key}={json.dumps(value)}`" for key, value in defaults(kind).items())
    print(f"- **Defaults.** {', '.join(given)}")
