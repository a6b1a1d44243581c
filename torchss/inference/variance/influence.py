"""Each row's part in an estimate's error, −H⁻¹ u g / Σ u, worked out after the system is solved."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.unlabeled.shards import MemoryShard
from torchss.inference.blocks import Block, Split
from torchss.inference.solve.one_step import ScoreSystem
from torchss.inference.variance.estimate import JointEstimate


def sampled_blocks(split: Split) -> Iterable[Block]:
    """Every unlabeled row of the split, or a uniform sample if they are many."""
    return split.nuisances.blocks(split.study.unlabeled.sample) if split.shards else split.pilot


def _held_blocks(split: Split) -> Iterator[Block]:
    yield from split.labeled
    if not split.shards:
        yield from split.pilot
        return
    held, sample = [s.rows for s in split.shards if isinstance(s, MemoryShard)], split.study.unlabeled.sample
    from_files = ~np.isin(sample.position, np.concatenate([[], *(rows.position for rows in held)]))
    for rows in (*held, sample[from_files]):
        yield from split.nuisances.blocks(rows)


@dataclass(frozen=True, eq=False)
class Solved:
    """One split's system at its solution."""

    system: ScoreSystem
    joint: JointEstimate

    def errors(self, block: Block) -> np.ndarray:
        """(rows, D) what each row adds to the error of the parameters."""
        assert self.joint.slope is not None
        summands = replace(self.system.summands, differentiate=[()] * len(self.system.scores))
        return summands.rows(block, block.weight)[0].cpu().numpy() @ self.joint.slope

    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows in memory, and their (rows, D) errors times the number of all rows."""
        split = self.system.split
        pieces = [(b.rows.position, b.weight.cpu().numpy(), self.errors(b)) for b in _held_blocks(split)]
        position, weight, errors = (np.concatenate(part) for part in zip(*pieces, strict=True))
        n_rows = len(split.study.labeled) + (split.study.unlabeled.n_rows if split.pilot else 0)
        if len(position) == n_rows:  # a ψ with jumps, or a single step, leaves a mean that is not quite zero
            errors -= np.outer(weight / weight.sum(), errors.sum(axis=0))
        return position, n_rows * errors
