"""`train`, which runs a Lightning Trainer for every learner that has networks.

It writes no file unasked and never returns a half-trained model in silence: an interruption reaches the caller.
`Scheduled` is the base of networks that train side by side for a fixed number of steps.
"""

import pickle
import signal
from typing import Any

import torch

from torchss.errors import EstimationError, InputError
from torchss.learners.lightning.options import STEERING, build_trainer, lent, refuse_unsuited, user_callbacks
from torchss.learners.lightning.process import contained, pl, quiet, seed_generators
from torchss.learners.lightning.records import TrainingLoss, named
from torchss.runtime.execution import Runtime

# isort: split
# Only now, since the first import of Lightning must be the contained one above.
from lightning.pytorch import Callback, LightningModule, Trainer

__all__ = ["Callback", "LightningModule", "Scheduled", "contained", "quiet", "seed_generators", "train"]

_TERMINATED = 128 + signal.SIGTERM  # the status by which a shell reports that signal
# With the one epoch as the least, Lightning ignores a request to stop.
_WHOLE_SCHEDULE = {"min_epochs": 1, "min_steps": None, "accumulate_grad_batches": 1}


def train(
    module: LightningModule,
    batches: Any,
    runtime: Runtime,
    validation: Any = None,
    distributed: bool = False,
    **fixed: Any,
) -> None:
    """Fit the module. `fixed` holds the learner's Trainer arguments, on top of the user's.

    With `distributed` it trains by DDP, if the user asked for several processes. Under "auto" any other training
    stays on the CPU, unless the runtime comes from `Runtime.for_work`.
    """
    distributed = distributed and runtime.distributed
    runtime = runtime.for_work(distributed, mps=False)
    theirs = user_callbacks(runtime)
    ours: list[Callback] = [_Termination()]
    if isinstance(module, Scheduled):
        theirs = [callback for callback in theirs if not isinstance(callback, STEERING)]
        fixed = _WHOLE_SCHEDULE | fixed
        ours.append(_EveryStep(len(batches)))
    refuse_unsuited(theirs, module)
    if not distributed:
        ours.append(_Progress(runtime))
    is_watched = theirs or runtime.trainer.get("logger")
    if is_watched and getattr(module, "step_returns_loss", True):
        ours.append(TrainingLoss(within_epoch=isinstance(module, Scheduled)))
    with contained(runtime), lent(theirs) as callbacks:
        may_skip_layers = not isinstance(module, Scheduled)
        trainer = build_trainer(runtime, ours + callbacks, distributed, fixed, may_skip_layers)
        environment = getattr(trainer.strategy, "cluster_environment", None)
        spawns = environment is not None and not environment.creates_processes_externally
        try:
            with named(trainer, runtime.name, spawns):
                trainer.fit(module, batches, validation)
        except pl.utilities.exceptions.MisconfigurationException as error:
            raise InputError(f"Lightning refused the module or trainer's options: {error}") from error
        except (pickle.PicklingError, AttributeError) as error:
            if spawns and (isinstance(error, pickle.PicklingError) or "local object" in str(error)):
                raise InputError(
                    f"The network or a callback cannot be sent to another process ({error}). Define its classes "
                    "and functions at the top level of a module, or start the script by torchrun."
                ) from error
            raise
        except SystemExit as exit_request:
            if isinstance(exit_request.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
                raise KeyboardInterrupt from None
            raise
        if trainer.received_sigterm:  # after Lightning's last look
            raise SystemExit(_TERMINATED)
        if trainer.interrupted:
            raise KeyboardInterrupt


class Scheduled(LightningModule):
    """Networks that train side by side for a fixed number of steps, one for each batch.

    They may belong to different folds, so nothing computed over all of them may steer any: callbacks can only
    watch, and each network's gradient is clipped by itself.
    """

    network_axis = 0  # of every parameter
    step_returns_loss = True  # or only a stand-in with the loss's gradient, which is not worth logging

    def optimizer_zero_grad(self, epoch: int, batch_idx: int, optimizer: torch.optim.Optimizer) -> None:
        """As the optimizer would, without its wrappers, which cost a twentieth of a small step."""
        for group in optimizer.param_groups:
            for weight in group["params"]:
                weight.grad = None

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        """Clip by each network's own norm, since a joint norm would carry one fold's outcomes to another."""
        if not gradient_clip_val or gradient_clip_algorithm == "value":
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
            return
        gradients = [w.grad.movedim(self.network_axis, -1) for w in self.parameters() if w.grad is not None]
        norms = torch.cat([gradient.flatten(0, -2) for gradient in gradients]).norm(dim=0)  # (networks,)
        for gradient in gradients:
            gradient.mul_((gradient_clip_val / norms).clamp(max=1))


class _EveryStep(Callback):
    """Refuses a training that took more or fewer steps than its schedule."""

    def __init__(self, n_steps: int) -> None:
        self.n_steps = n_steps

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step != self.n_steps:
            raise EstimationError(
                f"The networks took {trainer.global_step} of their {self.n_steps} steps. Remove the callback or "
                "plugin in trainer that changes the schedule, and use Networks(effort=...) in its place."
            )


class _Progress(Callback):
    """Reports the share of the steps that are done to the fit's progress bar."""

    def __init__(self, runtime: Runtime) -> None:
        self._report = runtime.report

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        n_steps = (trainer.max_epochs or 1) * trainer.num_training_batches
        self._report(min(trainer.global_step / n_steps, 1))


class _Termination(Callback):
    """Keeps the user's SIGTERM handler, or else exits with status 143. Lightning alone would exit with 0."""

    def setup(self, *_: Any, **__: Any) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if self.handler not in (None, signal.SIG_DFL, signal.getsignal(signal.SIGTERM)):
            signal.signal(signal.SIGTERM, self.handler)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, pl.utilities.exceptions.SIGTERMException):
            exception.code = _TERMINATED
