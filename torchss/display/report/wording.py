"""What the report calls learners and estimands, and the works that it may cite."""

import re
from collections.abc import Sequence

WORKS = {
    "framework": "Chakrabortty A, Dai G. A general framework for treatment effect estimation in semi-supervised and "
    "high dimensional settings. arXiv:2201.00468.",
    "cross_fitting": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, Newey W, Robins J. Double/debiased "
    "machine learning for treatment and structural parameters. The Econometrics Journal 2018;21(1):C1–C68.",
    "surrogates": "Kallus N, Mao X. On the role of surrogates in the efficient estimation of treatment effects with "
    "limited outcome data. arXiv:2003.12408.",
    "leverage": "Bell RM, McCaffrey DF. Bias reduction in standard errors for linear regression with multi-stage "
    "samples. Survey Methodology 2002;28(2):169–181.",
    "wilson": "Newcombe RG. Interval estimation for the difference between independent proportions: comparison of "
    "eleven methods. Statistics in Medicine 1998;17(8):873–890.",
    "skewness": "Hall P. On the removal of skewness by transformation. Journal of the Royal Statistical Society, "
    "Series B 1992;54:221–228.",
}
LEARNERS = {
    "Networks": "an ensemble built on small neural networks",
    "Forest": "random forests",
    "KernelSmoother": "kernel smoothing",
    "Deep": "a neural network with encoders",
    "Module": "a custom neural network",
}
ESTIMANDS = {
    "ATE": "the average effect",
    "ATT": "the average effect on the treated",
    "ATO": "the average effect in the overlap population",
    "TrimmedATE": "the average effect in a smoothly trimmed population",
    "LATE": "the local average treatment effect",
    "EffectGroups": "average effects by group of out-of-fold predicted effect",
    "Mean": "means",
    "RiskRatio": "the risk ratio",
    "OddsRatio": "the marginal odds ratio",
    "QTE": "quantile effects",
    "Quantile": "quantiles",
    "CDF": "the distribution function",
    "CVaR": "tail means",
    "Subgroups": "means within subgroups",
    "LinearRegression": "linear regression coefficients",
    "LogisticRegression": "logistic regression coefficients",
    "QuantileRegression": "quantile regression coefficients",
}
_MOST_NAMES = 25  # a paragraph that lists more is no longer read


def listed(names: Sequence[str], most: int = _MOST_NAMES) -> str:
    *first, last = names if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return f"{', '.join(first)} and {last}" if first else last


def learner_name(call: str, classifies: bool = True) -> str:
    """From a learner's repr, which is all that a saved fit keeps of it."""
    linear = {"Linear": "logistic regression" if classifies else "linear regression"}
    words = (LEARNERS | linear).get(call.partition("(")[0])
    call = re.sub(r" at 0x[0-9a-fA-F]+", "", call)
    return f"{words} ({call.partition('(')[2][:-1] or 'default settings'})" if words else call
