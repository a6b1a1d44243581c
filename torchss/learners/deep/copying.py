"""Copying a user's module, so that the copy computes with its own weights and the original never changes.

`copy.deepcopy` alone shares functions, so a lambda, a hook or a compiled method in the copy would still call the
original. It also refuses lazy buffers, and tensors that were computed from weights, as by `weight_norm`.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

from torch import Tensor, nn

from torchss.errors import InputError

M = TypeVar("M", bound=nn.Module)


def copied(module: M) -> M:
    """A copy that can be trained, cast or moved. Frozen weights share their memory, since they may be large."""
    copies: dict[int, Any] = {}  # by the id of the original, as deepcopy keeps them
    own = _own_parts(module)
    functions = []
    for value in _reachable(module, own, {}):
        if isinstance(value, FunctionType):
            if _refers_to(value, own):
                copies[id(value)] = _unbound(value, own)
                functions.append(value)
        elif isinstance(value, nn.UninitializedBuffer):
            empty: Any = nn.UninitializedBuffer  # whose stub has the wrong arguments
            copies[id(value)] = empty(False, value.data.device, value.data.dtype)
        elif type(value) is nn.Parameter and not value.requires_grad:
            copies[id(value)] = nn.Parameter(value.data, requires_grad=False)
        elif isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and not value.is_leaf:
            copies[id(value)] = value.detach().clone()
    try:
        result = copy.deepcopy(module, copies)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"Each fold needs a copy of your {type(module).__name__}, and it cannot be copied ({error}). Keep "
            "open files, locks and connections outside the module."
        ) from error
    targets = {key: copies[key] for key in (*own, *map(id, functions)) if key in copies}
    for function in functions:
        _bind(function, targets)
    return result


def _own_parts(module: nn.Module) -> set[int]:
    """The ids of its layers, weights and buffers, and of the lists and dicts in which its layers keep things."""
    parts: list[Any] = [*module.modules(), *module.parameters(), *module.buffers()]
    for layer in module.modules():
        parts += [value for value in vars(layer).values() if isinstance(value, list | dict)]
    return set(map(id, parts))


def _refers_to(value: Any, own: set[int]) -> bool:
    return any(id(held) in own for held in _reachable(value, own, {}))


def _reachable(value: Any, own: set[int], seen: dict[int, Any]) -> Iterator[Any]:
    """The value and all that it holds, through containers, functions and the modules in `own`."""
    if value is None or isinstance(value, str | int | float) or id(value) in seen:
        return
    seen[id(value)] = value
    yield value
    held: list[Any] = []
    if isinstance(value, nn.Module) and id(value) in own:
        held = list(vars(value).values())
    elif isinstance(value, dict):
        held = list(value.values())
    elif isinstance(value, list | tuple):
        held = list(value)
    elif isinstance(value, MethodType):
        held = [value.__self__, value.__func__]
    elif isinstance(value, partial):
        held = [value.func, value.args, value.keywords]
    elif isinstance(value, FunctionType):
        held = [_closed_over(value), value.__defaults__, value.__kwdefaults__, _global_modules(value)]
    for item in held:
        yield from _reachable(item, own, seen)


def _closed_over(function: FunctionType) -> dict[int, Any]:
    """The values of a function's closure, by their place in it."""
    values = {}
    for place, cell in enumerate(function.__closure__ or ()):
        with suppress(ValueError):  # a variable that was never assigned
            values[place] = cell.cell_contents
    return values


def _global_modules(function: FunctionType) -> dict[str, Any]:
    """The modules and weights that a function names as globals, as one written in a notebook may."""
    named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    return {name: value for name, value in named.items() if isinstance(value, nn.Module | Tensor)}


def _unbound(function: FunctionType, own: set[int]) -> FunctionType:
    """The same code, with its variables that refer to the module left empty until that has been copied."""
    names = dict(function.__globals__) if _global_modules(function) else function.__globals__
    closure = list(function.__closure__ or ())
    for place, value in _closed_over(function).items():
        if _refers_to(value, own):
            closure[place] = CellType()
    return FunctionType(function.__code__, names, function.__name__, None, tuple(closure))


def _bind(function: FunctionType, copies: dict[int, Any]) -> None:
    """Point a function's copy at the copies of whatever the function refers to."""
    new = copies[id(function)]
    already_bound = _closed_over(new)
    for place, value in _closed_over(function).items():
        if place not in already_bound:
            new.__closure__[place].cell_contents = _redirected(value, copies)
    new.__defaults__ = _redirected(function.__defaults__, copies)
    new.__kwdefaults__ = _redirected(function.__kwdefaults__, copies)
    new.__globals__.update(_redirected(_global_modules(function), copies))
    vars(new).update(_redirected(vars(function), copies))


def _redirected(value: Any, copies: dict[int, Any]) -> Any:
    """The value's copy. What holds no part of the module stays shared, such as a list that a hook fills."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, MethodType):
        return MethodType(_redirected(value.__func__, copies), _redirected(value.__self__, copies))
    if isinstance(value, partial):
        function, arguments, keywords = _redirected((value.func, value.args, value.keywords), copies)
        return partial(function, *arguments, **keywords)
    if type(value) not in (list, tuple, dict):
        return value
    old = list(value.values() if isinstance(value, dict) else value)
    new = [_redirected(item, copies) for item in old]
    if all(after is before for after, before in zip(new, old, strict=True)):
        return value
    return dict(zip(value, new, strict=True)) if isinstance(value, dict) else type(value)(new)
