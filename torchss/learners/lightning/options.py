"""Check the user's Trainer options, and join them with a learner's."""

import copy
from collections.abc import Sequence
from typing import Any

from torchss.errors import InputError
from torchss.learners.lightning.process import contained, environments, pl
from torchss.runtime.execution import Runtime

_SHORTENING = (
    "max_epochs",
    "max_steps",
    "max_time",
    "limit_train_batches",
    "overfit_batches",
    "fast_dev_run",
)
_SPAWNING = ("ddp_spawn", "ddp_fork")
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_LONGER_OR_SHORTER = "Use Networks(effort=...) or Module(max_epochs=...)."


class _OneProcess(environments.LightningEnvironment):
    """Ignores SLURM and other launchers, and unlike its parent leaves WORLD_SIZE alone."""

    def teardown(self) -> None:
        pass


def check_options(runtime: Runtime) -> None:
    """Refuse unusable options before any learner trains, by building the Trainers that they would get."""
    for distributed in sorted({False, runtime.distributed}):
        chosen = runtime.for_work(True, mps=False) if distributed else runtime.for_work(False)
        with contained(chosen):
            build_trainer(chosen, user_callbacks(runtime), distributed, {})


def user_callbacks(runtime: Runtime) -> list[pl.Callback]:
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
    return callbacks


def build_trainer(
    runtime: Runtime, callbacks: Sequence[pl.Callback], distributed: bool, fixed: dict[str, Any]
) -> pl.Trainer:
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
    plugins, environment = _as_list(user.get("plugins")), environments.ClusterEnvironment
    if distributed:
        # Spawning leaves the caller's script alone. Learners shard their rows themselves.
        strategy = user.get("strategy", "auto")
        if strategy == "auto":
            strategy = "ddp" if user.get("num_nodes", 1) != 1 else "ddp_spawn"
        # A strategy object binds itself to one Trainer.
        options |= {"strategy": copy.deepcopy(strategy), "use_distributed_sampler": False}
    else:
        if runtime.gpu_index is not None:
            options["devices"] = [runtime.gpu_index]
        elif runtime.distributed:
            options["devices"] = 1
        if runtime.distributed:
            options |= {"num_nodes": 1, "strategy": "auto"}
            plugins = [plugin for plugin in plugins if not isinstance(plugin, environment)]
    # Launched by srun or torchrun, which Lightning detects.
    launched = distributed and options["strategy"] not in _SPAWNING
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
    for name in _SHORTENING:
        if name in user and (name != "overfit_batches" or user[name]):
            raise InputError(
                f"trainer cannot set {name}: it would cut the training schedule short. {_LONGER_OR_SHORTER}"
            )
    if "accelerator" in user:
        raise InputError("Pass accelerator to torchss.fit itself, not inside trainer.")
    strategy = user.get("strategy", "auto")
    replicates = isinstance(strategy, pl.strategies.DDPStrategy) and not isinstance(
        strategy, pl.strategies.DeepSpeedStrategy
    )
    if not replicates and strategy not in ("auto", "ddp", *_SPAWNING):
        raise InputError(
            f"trainer's strategy cannot be {strategy!r}: each process must hold the whole network. Use 'ddp', "
            "'ddp_spawn', 'ddp_fork' or a DDPStrategy, or pick one GPU with devices=[index]."
        )


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
