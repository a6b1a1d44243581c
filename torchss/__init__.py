"""Semi-supervised causal inference with neural nuisance models.

The public interface is ``__all__`` here, in ``torchss.learners`` and in ``torchss.datasets``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that `torchss --help` does not wait for torch.
_HOMES = {
    "fit": "api.fitting",
    "load": "api.loading",
    "Fit": "api.fitted",
    "Diagnostics": "diagnostics.tables",
    "Result": "results.result",
    "File": "io.file",
    "ATE": "estimands.mean",
    "ATT": "estimands.mean",
    "Mean": "estimands.mean",
    "QTE": "estimands.quantile",
    "Quantile": "estimands.quantile",
    "CDF": "estimands.distribution",
    "CVaR": "estimands.tail",
    "Subgroups": "estimands.subgroups",
    "LinearRegression": "estimands.regression",
    "LogisticRegression": "estimands.regression",
    "QuantileRegression": "estimands.regression",
    "Contrast": "estimands.contrast",
    "RiskRatio": "estimands.contrast",
    "OddsRatio": "estimands.contrast",
    "ZEstimand": "estimands.custom",
    "TorchssError": "errors",
    "InputError": "errors",
    "EstimationError": "errors",
    "TorchssWarning": "errors",
}
_MODULES = ("datasets", "learners")
__all__ = [*_HOMES, *_MODULES]

if TYPE_CHECKING:
    from torchss import datasets as datasets
    from torchss import learners as learners
    from torchss.api.fitted import Fit as Fit
    from torchss.api.fitting import fit as fit
    from torchss.api.loading import load as load
    from torchss.results.result import Result as Result


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"torchss.{name}")
    if name in _HOMES:
        return getattr(import_module(f"torchss.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'torchss' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
