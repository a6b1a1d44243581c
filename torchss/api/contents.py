"""The contents of a fit: its study, models and settings, and what follows from them when first asked for."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchss.data.study import Study
from torchss.diagnostics.checks import learned_scores, run_checks
from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.support import support_checks
from torchss.display.description import describe
from torchss.display.sentences import note_sentences
from torchss.errors import Finding, InputError
from torchss.inference.blocks import Split
from torchss.io.cells.arrays import digests
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime

_SCORED_ROWS = 5_000  # as many unlabeled rows as the comparison with the labeled ones takes


@dataclass(frozen=True, eq=False)
class Contents:
    """What is saved, with the runtime. Everything else is cached, and left out of a pickle."""

    study: Study
    fits: Sequence[CrossFit]  # by repeat
    settings: Settings
    runtime: Runtime

    @property
    def device(self) -> torch.device:
        """Where rows are scored."""
        has_encoders = bool(self.study.schema.raw_only)
        return self.runtime.for_scoring(self.study.unlabeled.n_rows, has_encoders).device

    @cached_property
    def splits(self) -> list[Split]:
        return [Split.of(self.study, fit, self.device) for fit in self.fits]

    def evidence(self, repeat: int) -> Evidence:
        """What the checks and the diagnostic tables look at, for one split."""
        if repeat not in range(len(self.fits)):
            raise InputError(f"repeat must be from 0 to {len(self.fits) - 1}, not {repeat!r}.")
        if repeat not in self._evidence:
            fit = self.fits[repeat]
            split = self.splits[repeat]
            means = split.means("outcome")
            self._evidence[repeat] = Evidence(
                self.study,
                fit,
                means,
                split.means(fit.outcome_roles[-1]),
                self.settings.labels_are_random,
                self.settings.seed,
                self._labeled_scores(fit, means),
                self._unlabeled_scores(split),
            )
        return self._evidence[repeat]

    def _labeled_scores(self, fit: CrossFit, means: np.ndarray) -> dict[str, np.ndarray]:
        """The learned scores that represent images and text in the checks."""
        if not self.study.schema.raw_only:
            return {}
        propensity = None if fit.models["propensity"].is_known else fit.propensity
        return learned_scores(self.study, propensity, means)

    def _unlabeled_scores(self, split: Split) -> dict[str, np.ndarray]:
        """The same for the first unlabeled rows, by the models that did not train on those."""
        if not self.study.schema.raw_only or not split.pilot:
            return {}
        fit = split.nuisances.fit
        split = split.with_every_row_in_a_fold()
        blocks = split.pilot[: math.ceil(_SCORED_ROWS / len(split.pilot[0].rows))]
        propensity = None
        if not fit.models["propensity"].is_known and fit.unlabeled_fold_seed is not None:
            propensity = np.vstack([block.raw_propensity.cpu().numpy() for block in blocks])
        return learned_scores(self.study, propensity, replace(split, labeled=blocks).means("outcome"))

    @cached_property
    def shared_findings(self) -> tuple[Finding, ...]:
        """Those that bear on every estimand."""
        # A correction may be made in any split. The first of each kind speaks for the rest.
        training: dict[str, Finding] = {}
        for fit in self.fits:
            for finding in fit.findings:
                training.setdefault(finding.code, finding)
        return (*self.study.findings, *training.values(), *run_checks(self.evidence(0)))

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        return (*support_checks(self.evidence(0)), *self.shared_findings)

    @cached_property
    def description(self) -> tuple[str, ...]:
        return (*describe(self.study, self.fits, self.settings), *note_sentences(self.findings))

    @cached_property
    def fingerprint(self) -> str:
        """The same for a saved copy or an exact repeat of this fit, and for no other."""
        settings = self.settings
        labeled = self.study.labeled
        chosen = (settings.propensity_model, settings.outcome_model, settings.seed, settings.clip)
        digest = hashlib.sha256(repr((chosen, self.study.arms, self.study.unlabeled.n_rows)).encode())
        arrays = [labeled.x, labeled.s, labeled.outcome, labeled.arm, labeled.weight, labeled.cluster]
        for fit in self.fits:
            arrays += [fit.fold, fit.propensity, fit.labeling]
        for cells in labeled.raw.values():
            arrays.append(digests([*cells]))
        for array in arrays:
            digest.update(array.tobytes())
        return digest.hexdigest()

    @cached_property
    def _evidence(self) -> dict[int, Evidence]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}
