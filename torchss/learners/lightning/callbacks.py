"""Lend the user's callbacks to one training, so that none carries state from fold to fold.

A callback that only watches is passed as it is, and collects what it likes. One that keeps state trains as a copy of
how the user left it. Afterwards the original shows what the copy recorded: its lists and dicts gather the entries of
every training, and its other attributes are those of the last.
"""

import copy
import inspect
import multiprocessing
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchss.learners.lightning.process import pl
from torchss.runtime.devices import local_rank

_HISTORY = "_torchss_history"  # kept on a callback, so that it follows it to workers and to later fits
_NOT_STATE = (_HISTORY, "log", "log_dict")  # Lightning attaches the last two, which hold the whole network
# Callbacks that change the schedule or the weights.
STEERING = (
    pl.callbacks.EarlyStopping,
    pl.callbacks.StochasticWeightAveraging,
    pl.callbacks.GradientAccumulationScheduler,
    pl.callbacks.BaseFinetuning,
    pl.callbacks.ModelPruning,
    pl.callbacks.LearningRateFinder,
    pl.callbacks.BatchSizeFinder,
    getattr(pl.callbacks, "WeightAveraging", pl.callbacks.StochasticWeightAveraging),  # in recent releases
)


@contextmanager
def lent(callbacks: Sequence[pl.Callback]) -> Iterator[list[pl.Callback]]:
    starts = [_starting_state(callback) if _keeps_state(callback) else None for callback in callbacks]
    pairs = list(zip(callbacks, starts, strict=True))
    working = [callback if start is None else _with_state(callback, start) for callback, start in pairs]
    try:
        yield working
    finally:
        for (callback, start), used in zip(pairs, working, strict=True):
            if start is not None:
                _hand_back(callback, start, used)


def _keeps_state(callback: pl.Callback) -> bool:
    """Whether it declares a state to Lightning, or can stop a training by what it remembers."""
    if isinstance(callback, STEERING) or type(callback).state_dict is not pl.Callback.state_dict:
        return True
    members = [member for owner in (callback, *type(callback).__mro__) for member in vars(owner).values()]
    functions = [inspect.unwrap(member) for member in members if inspect.isfunction(member)]
    return any("should_stop" in each.__code__.co_names for each in functions if inspect.isfunction(each))


def _state(callback: pl.Callback) -> dict[str, Any]:
    return {name: value for name, value in vars(callback).items() if name not in _NOT_STATE}


def _starting_state(callback: pl.Callback) -> dict[str, Any]:
    """The attributes before any training, except those that the user has set since the last one."""
    first, left = vars(callback).get(_HISTORY, ({}, {}))

    def untouched(name: str, value: Any) -> bool:
        last = left[name]  # a number or a string may be a new object after pickling
        return value is last or (
            type(value) is type(last) and type(value) in (int, float, str) and value == last
        )

    changed = {k: v for k, v in _state(callback).items() if k not in left or not untouched(k, v)}
    return first | _copied(changed)


def _copied(state: dict[str, Any]) -> dict[str, Any]:
    copies = {}
    for name, value in state.items():
        try:
            copies[name] = copy.deepcopy(value)
        except (TypeError, RuntimeError, copy.Error):  # an open file or a lock, which is meant to be shared
            copies[name] = value
    return copies


def _with_state(callback: pl.Callback, state: dict[str, Any]) -> pl.Callback:
    fresh = copy.copy(callback)
    vars(fresh).clear()
    vars(fresh).update(_copied(state))
    if isinstance(fresh, pl.callbacks.ModelCheckpoint):
        # Lightning numbers files of the same name, unless told not to, but two processes can take one number.
        alone = multiprocessing.current_process().name == "MainProcess" and local_rank() is None
        if not (alone and state.get("_enable_version_counter", True)):
            tag = uuid.uuid4().hex[:8]
            fresh.filename = f"{fresh.filename or '{epoch}-{step}'}-{tag}"
            fresh.CHECKPOINT_NAME_LAST += f"-{tag}"
    return fresh


def _hand_back(callback: pl.Callback, start: dict[str, Any], used: pl.Callback) -> None:
    shown = vars(callback)
    for name, value in _state(used).items():
        if value is shown.get(name):
            continue
        if isinstance(value, list) and isinstance(shown.get(name), list):
            before = start.get(name)
            shown[name].extend(value[len(before) if isinstance(before, list) else 0 :])
        elif isinstance(value, dict) and isinstance(shown.get(name), dict):
            shown[name].update(value)
        else:
            shown[name] = value
    for name in ("log", "log_dict"):
        vars(used).pop(name, None)
    shown[_HISTORY] = start, _state(callback)
