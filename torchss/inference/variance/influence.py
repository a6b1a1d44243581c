"""The influence function −H⁻¹ g on each row, worked out after the system is solved.

A row with weight u adds −H⁻¹ u g / Σ u m to the estimate's error, where m is membership of the population.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from torchss.data.unlabeled.shards import MemoryShard, ParsedShard
from torchss.inference.blocks import Block, Split
from torchss.inference.solve.one_step import ScoreSystem
from torchss.inference.variance.estimate import JointEstimate


@dataclass(frozen=True, eq=False)
class Solved:
    """One split's system at its solution."""

    system: ScoreSystem
    joint: JointEstimate

    def errors(self, block: Block) -> np.ndarray:
        """(rows, D) what each row adds to the error of the parameters."""
        assert self.joint.slope is not None
        scores = self.system.summands.without_jacobians().weighted_scores(block)
        return scores.cpu().numpy() @ self.joint.slope

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows in memory, and their (rows, D) errors times the number of all rows."""
        split = self.system.split
        pieces = [
            (block.rows.position, block.weight.cpu().numpy(), self.errors(block))
            for block in _blocks_in_memory(split)
        ]
        position, weight, errors = map(np.concatenate, zip(*pieces, strict=True))
        n_rows = len(split.study.labeled)
        if split.pilot:
            n_rows += split.study.unlabeled.n_rows
        if len(position) == n_rows:  # a ψ with jumps, or a single step, leaves a mean that is not quite zero
            errors -= np.outer(weight / weight.sum(), errors.sum(axis=0))
        return position, n_rows * errors


def sampled_blocks(split: Split) -> Iterable[Block]:
    """Every unlabeled row of the split, or the reservoir sample if they are many."""
    if split.shards:
        return split.nuisances.blocks(split.study.unlabeled.sample)
    return split.pilot


def _blocks_in_memory(split: Split) -> Iterator[Block]:
    """Each row once, but of the rows streamed from files only those in the reservoir sample."""
    yield from split.labeled
    if not split.shards:
        yield from split.pilot
        return
    held = [shard for shard in split.shards if isinstance(shard, MemoryShard | ParsedShard)]
    held_positions = np.concatenate([[], *(shard.position for shard in held)])
    sample = split.study.unlabeled.sample
    from_files = sample[~np.isin(sample.position, held_positions)]
    for shard in (*held, MemoryShard(from_files)):
        for rows in shard.chunks():
            yield from split.nuisances.blocks(rows)
