"""The covariance of the influence values −H⁻¹ g."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchss.inference.joint import Joint
from torchss.inference.overlap import extrapolation_cov
from torchss.inference.sums import Sums
from torchss.inference.system import ScoreSystem
from torchss.inference.weighted import solve


def sandwich(system: ScoreSystem, sums: Sums, jacobians: Sequence[Tensor]) -> Joint:
    study, labeled = system.split.study, system.split.labeled
    inverse = torch.block_diag(*(solve(h, torch.eye(len(h)).to(h)) for h in jacobians))
    allowance = torch.block_diag(
        *(
            extrapolation_cov(*target, labeled)
            for target in zip(system.starts, system.scores, system.thetas, strict=True)
        )
    )
    clusters = len(np.unique(study.labeled.cluster))

    def covariance(part: Sums) -> np.ndarray:
        scatter = part.scatter(study.n_clusters > 0) / sums.mass.outer(sums.mass)
        cov = (inverse @ (scatter + allowance) @ inverse.T).cpu().numpy()
        return (cov + cov.T) / 2 * (clusters / (clusters - 1) if study.n_clusters else 1)

    summands = replace(system.summands, labeled_terms_only=True, differentiate=[()] * len(system.scores))
    (from_labels,) = summands.over(labeled)
    return Joint(torch.cat(system.thetas).cpu().numpy(), covariance(sums), covariance(from_labels))
