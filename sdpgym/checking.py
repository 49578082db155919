"""Validation of parameters from their annotations, with errors that a user can act on."""

import functools
import inspect
import os
import reprlib
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar, cast, get_type_hints

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from sdpgym.errors import SdpgymError, UnknownKeywordError, unknown

Init = TypeVar("Init", bound=Callable[..., None])


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


_NUMBER = BeforeValidator(_not_a_flag)
Whole = Annotated[int, Field(ge=-(2**24), le=2**24), _NUMBER]  # exact as a float32 observation
Count = Annotated[int, Field(ge=0, le=2**24), _NUMBER]
PositiveCount = Annotated[int, Field(ge=1, le=2**24), _NUMBER]
Limit = Annotated[int, Field(ge=1), _NUMBER]
Seed = Annotated[int, Field(ge=0, lt=2**30), _NUMBER]
Real = Annotated[float, Field(allow_inf_nan=False), _NUMBER]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), _NUMBER]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), _NUMBER]
Share = Annotated[NonNegative, Field(le=1)]
Discount = Annotated[float, Field(gt=0, le=1), _NUMBER]


def plain(value: Any) -> Any:
    """`value` with NumPy's types, tuples and paths replaced by those that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def check(name: str, value: Any, kind: Any) -> Any:
    """Validate a value and return it converted, or raise an `SdpgymError`.

    Args:
        name: What the error calls the value.
        value: What the user gave.
        kind: A type annotation that pydantic understands, such as `PositiveCount`.
    """
    try:
        return _adapter(kind).validate_python(plain(value))
    except pydantic.ValidationError as error:
        raise SdpgymError(_explain(name, error)) from None


@functools.cache
def _adapter(kind: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(kind)


def _explain(name: str, error: pydantic.ValidationError) -> str:
    # Of a union's complaints, the deepest is about the form that the user meant.
    fault = max(error.errors(), key=lambda fault: len(fault["loc"]))
    where = name + "".join(f"[{part}]" for part in fault["loc"] if isinstance(part, int))
    rule = fault["msg"].removeprefix("Value error, ")
    if fault["type"] == "missing":
        return f"{where} is missing."
    value = reprlib.repr(fault["input"])
    if fault["type"] == "greater_than_equal" and fault["ctx"]["ge"] == 0:
        return f"{where} cannot be negative, but is {value}."
    return f"{where} cannot be {value}: {rule[0].lower()}{rule[1:]}."


@functools.cache
def defaults(owner: Callable[..., object]) -> dict[str, Any]:
    """The keyword-only parameters of a class or function, with their defaults.

    A class whose constructor ends in `**others` also has those of its parent.
    """
    parameters = inspect.signature(owner).parameters.values()
    own = {p.name: plain(p.default) for p in parameters if p.kind is p.KEYWORD_ONLY}
    if isinstance(owner, type) and any(p.kind is p.VAR_KEYWORD for p in parameters):
        parents = [kind for kind in owner.__mro__[:-1] if "__init__" in vars(kind)][1:]
        return (defaults(parents[0]) if parents else {}) | own
    return own


def checked(init: Init) -> Init:
    """Validate the keyword-only parameters of an `__init__`, and keep them as `arguments`.

    It may end in `**others`, which it passes on for its parent to validate.
    """
    hints = functools.cache(lambda: get_type_hints(init, include_extras=True))
    takes = inspect.getfullargspec(init)
    positional_names, passes_on = takes.args[1:], takes.varkw

    @functools.wraps(init)
    def wrapper(self: Any, /, *positional: Any, **given: Any) -> None:
        positional += tuple(given.pop(n) for n in positional_names[len(positional) :] if n in given)
        own = defaults(init)
        known = defaults(self.__class__) | own if passes_on else own
        for name in given:
            if name not in known:
                raise UnknownKeywordError(*unknown(f"parameter of {self.name}:", name, known).args)
        values = {k: check(k, v, hints()[k]) if k in own else v for k, v in given.items()}
        if "arguments" not in vars(self):  # a subclass's own come first
            self.arguments = known | {k: v if k in own else plain(v) for k, v in values.items()}
        init(self, *positional, **values)

    return cast(Init, wrapper)


def check_function(name: str, function: Any, arguments: str) -> None:
    """Raise an `SdpgymError` unless a function can be called with some positional arguments.

    Args:
        name: What the error calls the function.
        function: What the user gave.
        arguments: The names of the arguments, as in "period, state".
    """
    try:
        inspect.signature(function).bind(*arguments.split())
    except TypeError:
        raise SdpgymError(f"{name} must be a function of ({arguments}).") from None
    except ValueError:  # a built-in function or an older NumPy's ufunc, which has no signature
        return
