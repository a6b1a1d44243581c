"""One pass over every row, shared by all the systems that need one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from torchss.data.unlabeled import Shard
from torchss.inference.blocks import Nuisances
from torchss.inference.sums import Summands, Sums
from torchss.inference.system import ScoreSystem
from torchss.runtime.execution import Runtime


def full_pass(systems: Sequence[ScoreSystem], runtime: Runtime) -> list[Sums]:
    pieces = {system: system.summands.over(system.split.labeled) for system in systems}
    streamed = [system for system in systems if system.split.shards]
    for system in pieces.keys() - streamed:
        pieces[system] += system.summands.over(system.split.pilot)
    if streamed:
        work = _ShardWork([(system.split.nuisances, system.summands) for system in streamed])
        # Adding in shard order makes the result the same for any number of workers.
        for totals in runtime.stream(work, streamed[0].split.shards):
            for system, total in zip(streamed, totals, strict=True):
                pieces[system] = [reduce(add, pieces[system] + total)]
    return [reduce(add, pieces[system]) for system in systems]


@dataclass(frozen=True)
class _ShardWork:
    """What a worker needs to sum scores over a shard."""

    wanted: list[tuple[Nuisances, Summands]]

    def __call__(self, shard: Shard) -> list[list[Sums]]:
        totals: list[list[Sums]] = [[] for _ in self.wanted]
        distinct = {id(nuisances): nuisances for nuisances, _ in self.wanted}.values()
        for chunk in shard.chunks():
            for block in (block for nuisances in distinct for block in nuisances.blocks(chunk)):
                for total, (nuisances, summands) in zip(totals, self.wanted, strict=True):
                    if nuisances is block.nuisances:
                        total[:] = [reduce(add, total + summands.over([block]))]
        return totals
