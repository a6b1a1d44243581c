"""Semi-supervised causal inference with neural nuisance models.

The public interface is ``__all__`` here, in ``torchss.learners`` and in ``torchss.datasets``.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from torchss import errors
from torchss.errors import EstimationError as EstimationError
from torchss.errors import InputError as InputError
from torchss.errors import TorchssError as TorchssError
from torchss.errors import TorchssWarning as TorchssWarning

# An estimand's line here makes it public, and gives it to the command.
from torchss.estimands.contrast import Contrast as Contrast
from torchss.estimands.contrast import OddsRatio as OddsRatio
from torchss.estimands.contrast import RiskRatio as RiskRatio
from torchss.estimands.custom import ZEstimand as ZEstimand
from torchss.estimands.distribution import CDF as CDF
from torchss.estimands.instrument import LATE as LATE
from torchss.estimands.mean import ATE as ATE
from torchss.estimands.mean import ATT as ATT
from torchss.estimands.mean import Mean as Mean
from torchss.estimands.overlap import ATO as ATO
from torchss.estimands.overlap import TrimmedATE as TrimmedATE
from torchss.estimands.quantile import QTE as QTE
from torchss.estimands.quantile import Quantile as Quantile
from torchss.estimands.regression import LinearRegression as LinearRegression
from torchss.estimands.regression import LogisticRegression as LogisticRegression
from torchss.estimands.regression import QuantileRegression as QuantileRegression
from torchss.estimands.subgroups import EffectGroups as EffectGroups
from torchss.estimands.subgroups import Subgroups as Subgroups
from torchss.estimands.survival import RMST as RMST
from torchss.estimands.survival import Survival as Survival
from torchss.estimands.tail import CVaR as CVaR
from torchss.estimands.targeting import TargetingGain as TargetingGain
from torchss.estimands.untreated import ATU as ATU

__version__ = "0.1.0"

# Imported on first use, so that `torchss --help` does not wait for torch or pandas.
_HOMES = {
    "Diagnostics": "api.diagnostics",
    "File": "io.file",
    "Fit": "api.fitted",
    "Result": "api.result",
    "Sensitivity": "api.sensitivity",
    "fit": "api.fitting",
    "load": "api.fitting",
}
_MODULES = ("datasets", "learners")

if TYPE_CHECKING:
    from torchss import datasets as datasets
    from torchss import learners as learners
    from torchss.api.diagnostics import Diagnostics as Diagnostics
    from torchss.api.fitted import Fit as Fit
    from torchss.api.fitting import fit as fit
    from torchss.api.fitting import load as load
    from torchss.api.result import Result as Result
    from torchss.api.sensitivity import Sensitivity as Sensitivity
    from torchss.io.file import File as File
else:  # hidden from type checkers, which would otherwise accept any misspelled name
    _CLASSES = [name for name, value in globals().items() if isinstance(value, type) and name[0] != "_"]
    __all__ = [*_CLASSES, *_HOMES, *_MODULES]

    def __getattr__(name):
        if name in _MODULES:
            return import_module(f"torchss.{name}")
        if name in _HOMES:
            return getattr(import_module(f"torchss.{_HOMES[name]}"), name)
        if errors.asks_for_hazard_ratio(name):
            raise AttributeError(errors.NO_HAZARD_RATIO)
        raise AttributeError(f"module 'torchss' has no attribute {name!r}")

    def __dir__():
        return [*__all__, "__version__"]
