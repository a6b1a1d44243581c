"""torchss.load."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike

import torch

from torchss.api.contents import Contents
from torchss.api.fitted import Fit
from torchss.data.unlabeled import relocate
from torchss.errors import emit
from torchss.io.readers import Source, open_table
from torchss.runtime.devices import resolve_accelerator
from torchss.runtime.execution import Runtime, with_autograd
from torchss.storage.saving import read_fit


@with_autograd
def load(
    path: str | PathLike[str],
    *,
    unlabeled: Source | None = None,
    accelerator: str = "auto",
    n_jobs: int | None = None,
    allow_pickle: bool = False,
    encoders: Mapping[str, Callable[[], torch.nn.Module]] | None = None,
) -> Fit:
    """Open a fit written by :meth:`Fit.save`. It gives the results that the original gave, and its warnings.

    Args:
        path: The saved file.
        unlabeled: The new place of a streamed unlabeled file or folder, if it has moved.
        accelerator: Where estimates are computed, whatever the fit was trained on.
        n_jobs: joblib workers, as in :func:`fit`.
        allow_pickle: Load learners that are not built in. This runs code from the file.
        encoders: For a fit with :class:`learners.Deep`, the functions that build its encoders.

    Example:
        >>> fit.save("study.torchss")
        >>> torchss.load("study.torchss").n_labeled == fit.n_labeled
        True
    """
    runtime = Runtime(resolve_accelerator(accelerator), n_jobs=n_jobs)
    study, fits, settings = read_fit(path, allow_pickle, encoders or {})
    if unlabeled is not None:
        study = replace(
            study, unlabeled=relocate(study.unlabeled, open_table(unlabeled, "the unlabeled data"))
        )
    fit = Fit(Contents(study, fits, settings, runtime))
    emit(fit.warnings)
    return fit
