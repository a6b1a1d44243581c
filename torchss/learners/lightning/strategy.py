"""The DDP strategy: who starts the processes of a training, and how they share a network.

Lightning's own "ddp" starts the user's script again for each training. One fit runs many trainings, so those copies
would repeat the whole fit and then wait for ever. Processes that no launcher has started are therefore spawned.
"""

import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

from torchss.errors import InputError
from torchss.learners.lightning.process import environments, pl

# By the name of a strategy, how Lightning starts its processes. "popen" runs the script again.
_START_METHODS = {"ddp": "popen", "ddp_spawn": "spawn", "ddp_fork": "fork", "ddp_notebook": "fork"}
_UNUSED = "_find_unused_parameters_"  # in a name, before "true" or "false"


def ddp_strategy(
    user: Mapping[str, Any], plugins: Sequence[Any], may_skip_layers: bool = True
) -> tuple[pl.strategies.DDPStrategy, bool]:
    """A new strategy for the user's options, and whether it joins processes that a launcher has started."""
    several_nodes = user.get("num_nodes", 1) != 1
    asked = user.get("strategy", "auto")
    if asked == "auto":
        # The tasks of srun may be separate studies, so they are joined only on request.
        joins = several_nodes or environments.TorchElasticEnvironment.detect()
        asked = "ddp" if joins else "ddp_spawn"
    strategy = _new_strategy(asked)
    settings = vars(strategy)  # Lightning has no public way to change a strategy once it is built
    # A user's network may skip some of its layers, as BERT's pooler is skipped.
    if may_skip_layers and not settings["_ddp_kwargs"].get("static_graph"):
        settings["_ddp_kwargs"].setdefault("find_unused_parameters", True)
    if settings["_start_method"] == "popen":
        if _was_launched([strategy.cluster_environment, *plugins]):
            return strategy, True
        settings["_start_method"] = "spawn"
    if several_nodes and "NODE_RANK" not in os.environ:
        raise InputError(
            "trainer's num_nodes needs a launcher to start the processes on each node. Run the script by srun or "
            "torchrun with the strategy 'ddp', or drop num_nodes."
        )
    return strategy, False


def _new_strategy(asked: Any) -> pl.strategies.DDPStrategy:
    """Refuses any strategy that would split a network between processes."""
    if isinstance(asked, pl.strategies.DDPStrategy) and not isinstance(
        asked, pl.strategies.DeepSpeedStrategy
    ):
        return copy.deepcopy(asked)  # a strategy binds itself to one Trainer
    name, _, finds_unused = str(asked).partition(_UNUSED)
    if name not in _START_METHODS or finds_unused not in ("", "true", "false"):
        raise InputError(
            f"trainer's strategy cannot be {asked!r}: each process must hold the whole network. Use 'ddp' or a "
            "DDPStrategy, or leave the strategy out."
        )
    start_method: Any = _START_METHODS[name]
    options: dict[str, Any] = {"find_unused_parameters": finds_unused == "true"} if finds_unused else {}
    return pl.strategies.DDPStrategy(start_method=start_method, **options)


def _was_launched(plugins: Sequence[Any]) -> bool:
    """Whether torchrun, srun or their like started this process as one of several."""
    for plugin in plugins:
        if isinstance(plugin, environments.ClusterEnvironment):
            return plugin.creates_processes_externally
    if environments.TorchElasticEnvironment.detect():
        return True
    if environments.SLURMEnvironment.detect():
        return int(os.environ["SLURM_NTASKS"]) > 1 and "SLURM_PROCID" in os.environ
    others = (environments.LSFEnvironment, environments.MPIEnvironment)
    return "LOCAL_RANK" in os.environ or any(environment.detect() for environment in others)
