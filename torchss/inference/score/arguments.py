"""The x of ψ(y, x, θ): covariates, or columns that the fit supplies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchss.data.rows import join
from torchss.errors import Finding, warning
from torchss.estimands.columns import LaterEvent
from torchss.inference.blocks import Block, Split
from torchss.inference.variance.estimate import JointEstimate
from torchss.nuisance.events import EventModel, fit_event
from torchss.nuisance.propensity import KnownPropensity
from torchss.nuisance.settings import Settings
from torchss.runtime.devices import as_tensor, to_device
from torchss.runtime.execution import Runtime

# MERGED: The x of ψ(y, x, θ): covariates, or columns that the fit supplies.


class Argument(ABC):
    """It holds no rows, so it can go to a worker."""

    @abstractmethod
    def observed(self, block: Block) -> Tensor:
        """(rows, columns)."""

    def expected(self, block: Block, arm: int) -> Tensor:
        """Its mean in an arm, given the covariates alone."""
        return self.observed(block)

    def widened(self, joint: JointEstimate, arms: Sequence[int]) -> JointEstimate:
        """With the error of having learned these columns, for parameters of these arms."""
        return joint

    def warnings(self) -> list[Finding]:
        return []


@dataclass(frozen=True)
class Covariates(Argument):
    features: Callable[[Tensor], Tensor]

    def observed(self, block: Block) -> Tensor:
        return self.features(block.inputs.x)


@dataclass(frozen=True)
class ModelledEvent(Argument):
    event: LaterEvent
    model: EventModel
    lost_learner: bool

    @staticmethod
    def of(split: Split, event: LaterEvent, settings: Settings, runtime: Runtime) -> "ModelledEvent":
        """Every row of the split must have a fold."""
        fit, blocks = split.nuisances.fit, [*split.labeled, *split.pilot]
        rows, fold = join([b.rows for b in blocks]), np.concatenate([b.fold.cpu().numpy() for b in blocks])
        if np.ptp(fit.labeling) > 0:  # the labeled rows are no random sample, and must not be overrepresented
            rows = replace(rows, weight=rows.weight * np.where(np.isnan(rows.y), split.pilot_scale, 1))
        learner, happened = settings.propensity_learner, event.happened(rows.s)
        model = fit_event(split.study, fit, rows, fold, happened, learner, settings.seed, runtime)
        lost = learner is None and not isinstance(fit.propensity_model, KnownPropensity)
        return ModelledEvent(event, to_device(model, split.nuisances.device), lost)

    def observed(self, block: Block) -> Tensor:
        return as_tensor(self.event.happened(block.rows.s).astype(float), block.inputs.device)[:, None]

    def expected(self, block: Block, arm: int) -> Tensor:
        def probability() -> Tensor:
            return self.model.probability(block.inputs, block.fold, arm)[:, None]

        return block.inputs.kept((self.event, arm), probability)

    def warnings(self) -> list[Finding]:
        return [warning("lost_learner", column=self.event.name)] * self.lost_learner
