"""What a fit holds, and what follows from that."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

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
from torchss.nuisance.propensity import KnownPropensity
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime

_SCORED_ROWS = 5_000  # as many unlabeled rows as the comparison with the labeled ones takes


@dataclass(frozen=True, eq=False)
class Contents:
    study: Study
    fits: Sequence[CrossFit]
    settings: Settings
    runtime: Runtime

    @cached_property
    def splits(self) -> list[Split]:
        runtime = self.runtime.for_scoring(
            self.study.unlabeled.n_rows, has_encoders=bool(self.study.schema.raw_only)
        )
        return [Split.of(self.study, fit, runtime.device) for fit in self.fits]

    def evidence(self, repeat: int) -> Evidence:
        if repeat not in range(len(self.fits)):
            raise InputError(f"repeat must be from 0 to {len(self.fits) - 1}, not {repeat!r}.")
        if repeat not in self._evidence:
            at_random, split = self.settings.labeling == "random", self.splits[repeat]
            fit, means = self.fits[repeat], split.means(0)
            self._evidence[repeat] = Evidence(
                self.study,
                fit,
                means,
                split.means(-1),
                at_random,
                self.settings.seed,
                *self._scores(fit, split, means),
            )
        return self._evidence[repeat]

    def _scores(
        self, fit: CrossFit, split: Split, means: np.ndarray
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Of the labeled rows, and of the first unlabeled ones by the models that did not train on those."""
        if not self.study.schema.raw_only:
            return {}, {}
        learned = not isinstance(fit.propensity_model, KnownPropensity)
        scores = learned_scores(self.study, fit.propensity if learned else None, means)
        if not split.pilot:
            return scores, {}
        split, learned = split.with_every_row_in_a_fold(), learned and fit.unlabeled_fold_seed is not None
        blocks = split.pilot[: -(-_SCORED_ROWS // len(split.pilot[0].rows))]
        probabilities = (
            np.vstack([block.raw_propensity.cpu().numpy() for block in blocks]) if learned else None
        )
        return scores, learned_scores(self.study, probabilities, replace(split, labeled=blocks).means(0))

    @cached_property
    def shared_findings(self) -> tuple[Finding, ...]:
        """Those that bear on every estimand."""
        # A correction may be made in any split. The first of each kind speaks for the rest.
        training: dict[str, Finding] = {}
        for finding in (finding for fit in self.fits for finding in fit.findings):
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
        settings, labeled = self.settings, self.study.labeled
        chosen = (settings.propensity_model, settings.outcome_model, settings.seed, settings.clip)
        digest = hashlib.sha256(repr((chosen, self.study.arms, self.study.unlabeled.n_rows)).encode())
        arrays = [labeled.x, labeled.s, labeled.y, labeled.arm, labeled.weight, labeled.cluster]
        for array in arrays + [
            array for fit in self.fits for array in (fit.fold, fit.propensity, fit.labeling)
        ]:
            digest.update(array.tobytes())
        for cells in labeled.raw.values():
            digest.update(digests([*cells]).tobytes())
        return digest.hexdigest()

    @cached_property
    def _evidence(self) -> dict[int, Evidence]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}
