"""The user's `trainer` options: checking them, building a Trainer from them, and lending their callbacks.

One fit runs many trainings. Options that would cut any of them short are refused, and a callback that keeps state
is copied for each, so that nothing passes from fold to fold.
"""

import copy
import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchss.errors import InputError
from torchss.learners.lightning.process import contained, environments, pl
from torchss.learners.lightning.strategy import ddp_strategy
from torchss.runtime.execution import Runtime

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
# Options that would end a training before its schedule does.
_SHORTENING = (
    "max_epochs",
    "max_steps",
    "max_time",
    "limit_train_batches",
    "overfit_batches",
    "fast_dev_run",
)
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_LONGER_OR_SHORTER = "Use the learner's own option: effort for Networks, and max_epochs for Module or Deep."


def check_options(runtime: Runtime) -> None:
    """Refuse unusable options before any learner trains, by building the Trainers that they would get."""
    for distributed in sorted({False, runtime.distributed}):
        chosen = runtime.for_work(True, mps=False) if distributed else runtime.for_work(False)
        with contained(chosen):
            build_trainer(chosen, user_callbacks(runtime), distributed, {})


def user_callbacks(runtime: Runtime) -> list[pl.Callback]:
    """The callbacks among the user's options, once checked."""
    callbacks = _as_list(runtime.trainer.get("callbacks"))
    for callback in callbacks:
        if not isinstance(callback, pl.Callback):
            raise InputError(
                f"trainer's callbacks must be instances of lightning.Callback, not {callback!r}."
            )
        if isinstance(callback, pl.callbacks.Timer) and callback.time_remaining() is not None:
            raise InputError(
                f"trainer cannot have a Timer with a duration: it would cut training short. {_LONGER_OR_SHORTER}"
            )
        if isinstance(callback, pl.callbacks.DeviceStatsMonitor) and not runtime.trainer.get("logger"):
            raise InputError(
                "trainer's DeviceStatsMonitor has nowhere to write. Add a logger, such as CSVLogger(folder)."
            )
    return callbacks


def refuse_unsuited(callbacks: Sequence[pl.Callback], module: pl.LightningModule) -> None:
    """Refuse callbacks that cannot steer this module."""
    keeps_best_weights = type(module).__module__.startswith("torchss.")
    for callback in callbacks:
        if isinstance(callback, pl.callbacks.BatchSizeFinder):
            raise InputError(
                "trainer cannot have a BatchSizeFinder: the learners make their own batches. Set the learner's "
                "batch_size."
            )
        if isinstance(callback, pl.callbacks.ModelPruning) and keeps_best_weights:
            raise InputError(
                "trainer's ModelPruning replaces the weights, so the best epoch could not be restored. Remove it, "
                "or give Module a LightningModule."
            )


def build_trainer(
    runtime: Runtime,
    callbacks: Sequence[pl.Callback],
    distributed: bool,
    fixed: dict[str, Any],
    may_skip_layers: bool = True,
) -> pl.Trainer:
    """A Trainer from quiet defaults, overridden by the user's options and then by the learner's `fixed` ones."""
    user = dict(runtime.trainer)
    _refuse_unusable(user)
    options: dict[str, Any] = {
        "accelerator": runtime.accelerator,
        "devices": 1,
        "logger": False,
        "enable_checkpointing": any(isinstance(each, pl.callbacks.Checkpoint) for each in callbacks),
        "enable_progress_bar": any(isinstance(each, pl.callbacks.ProgressBar) for each in callbacks),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "max_epochs": 1,
    }
    options |= user | fixed | {"callbacks": list(callbacks)}
    if not options["logger"] and any(
        isinstance(each, pl.callbacks.LearningRateMonitor) for each in callbacks
    ):
        options["logger"] = pl.loggers.logger.DummyLogger()  # it insists on one, and keeps the rates in `lrs`
    plugins = _as_list(user.get("plugins"))
    environment = environments.ClusterEnvironment
    launched = False  # by srun or torchrun, which Lightning then detects
    if distributed:
        options["strategy"], launched = ddp_strategy(user, plugins, may_skip_layers)
        options["use_distributed_sampler"] = False  # learners shard their rows themselves
    else:
        if runtime.gpu_index is not None:
            options["devices"] = [runtime.gpu_index]
        elif runtime.distributed or options["devices"] == "auto":
            options["devices"] = 1
        if runtime.distributed:
            options |= {"num_nodes": 1, "strategy": "auto"}
            plugins = [plugin for plugin in plugins if not isinstance(plugin, environment)]
    if not launched and not any(isinstance(plugin, environment) for plugin in plugins):
        plugins.append(_OneProcess())
    arguments: dict[str, Any] = options | {"plugins": plugins}
    try:
        trainer = pl.Trainer(**arguments)
    except (
        TypeError,
        ValueError,
        RuntimeError,
        ImportError,
        pl.utilities.exceptions.MisconfigurationException,
    ) as error:
        raise InputError(f"Lightning refused trainer={user!r}: {error}") from error
    if trainer.precision not in _PRECISIONS:  # asked for by name, or by a plugin
        raise InputError("Weights are kept in float32. Use precision '32-true', 'bf16-mixed' or '16-mixed'.")
    return trainer


def _refuse_unusable(user: dict[str, Any]) -> None:
    """Refuse options that shorten the training or choose the accelerator."""
    for name in _SHORTENING:
        if name in user and (name != "overfit_batches" or user[name]):
            raise InputError(
                f"trainer cannot set {name}: it would cut the training schedule short. {_LONGER_OR_SHORTER}"
            )
    if "accelerator" in user:
        raise InputError("Pass accelerator to torchss.fit itself, not inside trainer.")


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


class _OneProcess(environments.LightningEnvironment):
    """Ignores SLURM and other launchers, and unlike its parent leaves WORLD_SIZE alone."""

    def teardown(self) -> None:
        pass


@contextmanager
def lent(callbacks: Sequence[pl.Callback]) -> Iterator[list[pl.Callback]]:
    """The callbacks for one training, none of which carries state from an earlier one.

    A callback that only watches is passed as it is, and collects what it likes. One that keeps state trains as a
    copy of how the user left it. Afterwards the original shows what the copy recorded.
    """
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
    """Whether it declares a state to Lightning, or can stop a training by what it has recorded."""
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
    """A deep copy of each attribute that allows one."""
    copies = {}
    for name, value in state.items():
        try:
            copies[name] = copy.deepcopy(value)
        except (TypeError, RuntimeError, copy.Error):  # an open file or a lock, which is meant to be shared
            copies[name] = value
    return copies


def _with_state(callback: pl.Callback, state: dict[str, Any]) -> pl.Callback:
    """A copy of the callback with these attributes."""
    fresh = copy.copy(callback)
    vars(fresh).clear()
    vars(fresh).update(_copied(state))
    return fresh


def _hand_back(callback: pl.Callback, start: dict[str, Any], used: pl.Callback) -> None:
    """Show on the original what its copy recorded. Lists and dicts gather entries, and the rest is replaced."""
    shown = vars(callback)
    for name, value in _state(used).items():
        if value is shown.get(name):
            continue
        if isinstance(value, list) and isinstance(shown.get(name), list):
            before = start.get(name)
            n_before = len(before) if isinstance(before, list) else 0
            shown[name].extend(value[n_before:])
        elif isinstance(value, dict) and isinstance(shown.get(name), dict):
            shown[name].update(value)
        else:
            shown[name] = value
    for name in ("log", "log_dict"):
        vars(used).pop(name, None)
    shown[_HISTORY] = start, _state(callback)
