"""One Python function as text that leaves out its comments, layout and local names."""

import ast
import dis
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

_Definition: TypeAlias = ast.FunctionDef | ast.Lambda
_IGNORED_FIELDS = {"annotation", "ctx", "kind", "returns", "type_comment", "type_params"}
_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "setdefault", "update"}


class FunctionSyntax(NamedTuple):
    """What a function's code says, and the names through which it reaches anything else."""

    text: str
    global_names: frozenset[str]
    attribute_names: frozenset[str]
    changed_names: frozenset[str]
    """The globals, attributes and variables of an enclosing function that it writes to."""


@functools.lru_cache(maxsize=4096)
def read_function(code: CodeType, filename: str) -> FunctionSyntax:
    """Read a function from its source, which is the same in every version of Python.

    Without the source, as in `python -c`, the text is of the bytecode, which is not.

    Args:
        code: The function's code object.
        filename: Its file, which the equality of code objects leaves out.
    """
    blocks = list(_nested(code))
    instructions = [step for block in blocks for step in dis.get_instructions(block)]
    global_names = {step.argval for step in instructions if step.opname == "LOAD_GLOBAL"}
    attributes = {s.argval for s in instructions if s.opname.endswith(("_ATTR", "_METHOD"))}
    changed = {s.argval for s in instructions if s.opname in ("STORE_ATTR", "STORE_GLOBAL")}
    if definition := _definition(code, filename):
        local = {name for block in blocks for name in (*block.co_varnames, *block.co_cellvars)}
        local -= global_names | set(code.co_freevars)
        text = repr(_Normaliser(local).function(definition))
        changed |= set(_changed_in_place(definition, local))
    else:
        text = repr([(b.co_code, b.co_names, [*map(_constant, b.co_consts)]) for b in blocks])
    return FunctionSyntax(text, frozenset(global_names), frozenset(attributes), frozenset(changed))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _constant(value: Any) -> Any:
    if isinstance(value, frozenset):  # whose order differs between processes
        return sorted(map(repr, value))
    return None if isinstance(value, CodeType) else value


@functools.lru_cache(maxsize=16)
def _compiled(source: str) -> tuple[list[_Definition], set[Any]]:
    """The functions that a file defines, and the signature of each one's bytecode."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            module = compile(tree, "", "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return [], set()
    definitions = [node for node in ast.walk(tree) if isinstance(node, _Definition)]
    return definitions, set(map(_signature, _nested(module)))


def _signature(code: CodeType) -> str:
    """What shows that two code objects come from the same text at the same place."""
    blocks = list(_nested(code))
    operators = [
        step.argrepr
        for block in blocks
        for step in dis.get_instructions(block)
        if step.opname.endswith("_OP")
    ]
    # Not the bytecode itself, which for a notebook's cell depends on what else was compiled.
    facts = [(b.co_names, b.co_varnames, [*map(_constant, b.co_consts)]) for b in blocks]
    return repr([code.co_firstlineno, operators, facts])


def _definition(code: CodeType, filename: str) -> _Definition | None:
    """The syntax tree of a function, unless its file is gone or has been edited since."""
    linecache.checkcache(filename)
    definitions, signatures = _compiled("".join(linecache.getlines(filename)))
    if _signature(code) not in signatures:
        return None
    found = [
        node
        for node in definitions
        if getattr(node, "name", "<lambda>") == code.co_name
        and min(part.lineno for part in [node, *getattr(node, "decorator_list", ())])
        == code.co_firstlineno
    ]
    if len(found) > 1:  # lambdas on one line; the walk lists inner ones last
        found = [node for node in found if _holds(node.body, code)][-1:]
    return found[0] if found else None


def _holds(body: Any, code: CodeType) -> bool:
    """Whether all of a code object's instructions come from within an expression."""
    first, last = (body.lineno, body.col_offset), (body.end_lineno, body.end_col_offset)
    steps = list(dis.get_instructions(code))
    if steps[-1].opname == "RETURN_CONST" and len(steps) == 2:  # placed loosely by Python 3.12
        return isinstance(body, ast.Constant) and repr(body.value) == repr(steps[-1].argval)
    places = [step.positions for step in steps if step.opname != "RETURN_VALUE"]
    spans = [
        ((place.lineno, place.col_offset), (place.end_lineno, place.end_col_offset))
        for place in places
        if place and place.end_col_offset
    ]
    return bool(spans) and all(first <= start and end <= last for start, end in spans)


def _changed_in_place(definition: _Definition, local: set[str]) -> Iterator[str]:
    for node in ast.walk(definition):
        if isinstance(node, ast.Nonlocal):
            yield from node.names
        stored = isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load)
        if stored or (isinstance(node, ast.Attribute) and node.attr in _MUTATORS):
            target = node.value  # type: ignore[attr-defined]
            if isinstance(target, ast.Attribute):
                yield target.attr
            elif isinstance(target, ast.Name) and target.id not in local:
                yield target.id


class _Normaliser:
    """Turns a syntax tree into nested lists, with local names numbered as they appear."""

    def __init__(self, local: set[str]) -> None:
        self._local = local
        self._numbers: dict[str, int] = {}

    def function(self, node: _Definition) -> list[Any]:
        """A function without its name and decorators, whose effects are read where they are."""
        return [self._convert(node.args), self._convert(node.body)]

    def _convert(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self._convert(item) for item in node if not _has_no_effect(item)]
        if isinstance(node, ast.Constant):
            return repr(node.value)
        if isinstance(node, ast.Raise):  # whatever its message
            return "raise"
        if isinstance(node, ast.AnnAssign):
            node = ast.Assign([node.target], node.value)  # type: ignore[arg-type]
        if not isinstance(node, ast.AST):
            return node
        fields = {}
        for name, value in ast.iter_fields(node):
            if (
                name in ("id", "arg", "name")
                and value in self._local
                and type(node) is not ast.keyword
            ):
                fields[name] = self._numbers.setdefault(value, len(self._numbers))
            elif name not in _IGNORED_FIELDS and value not in (None, []):
                fields[name] = self._convert(value)
        return [type(node).__name__, sorted(fields.items())]


def _has_no_effect(node: Any) -> bool:
    """Whether a statement is a docstring or `pass`."""
    bare = isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    return bare or isinstance(node, ast.Pass)
