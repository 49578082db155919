"""A Griffe extension by which the API reference shows the arguments that a parent explains."""

import re

import griffe

ARGUMENTS = re.compile(r"^Args:\n(?: +.*\n?)+", re.MULTILINE)
ARGUMENT = re.compile(r"^    \**(\w+): .*(?:\n {8}.*)*", re.MULTILINE)


class InheritedArguments(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **others: object) -> None:
        if not cls.docstring or "__init__" not in cls.all_members:
            return
        entries = {}
        for owner in cls, *cls.mro():
            section = ARGUMENTS.search(owner.docstring.value if owner.docstring else "")
            for match in ARGUMENT.finditer(section[0] if section else ""):
                entries.setdefault(match[1], match[0])
        if lines := [entries[p.name] for p in cls.parameters if p.name in entries]:
            rest = ARGUMENTS.sub("", cls.docstring.value).rstrip()
            cls.docstring.value = "\n".join([rest, "", "Args:", *lines])
