"""Follow-up: the checks of a censored time's pairing with a status, and of the horizon.

A label is a time and a status together. A status alone is no label, though a registry may give one for every row.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import stats

from torchss.data.censoring import CENSORED, Censoring
from torchss.data.ingest.labels import Outcomes, named_level
from torchss.data.ingest.status import Statuses
from torchss.data.roles import Roles
from torchss.data.rows import Rows
from torchss.errors import Finding, InputError, note, warning

_FEWEST_AT_HORIZON = 10  # rows of an arm; with fewer, the end of its curve moves in large steps
_LEAST_SHARE_AT_HORIZON = 0.05  # below it, each row that remains stands for over 20 that were censored
_SUGGESTED_SHARE = 0.15  # Pocock, Clayton and Altman (2002) end a curve when 10 to 20% are still followed
_REGISTRY_SHARE = (
    0.9  # of the rows without a time; if so many have a status, it does not come from the review
)
_DEPENDENCE_LEVEL = 0.001  # of the test that having a time does not depend on the status


def check_arguments(roles: Roles, horizon: object, censored: object) -> None:
    """Refuse arguments for a censored time that are incomplete or cannot be met."""
    if roles.status is None:
        for name, value in (("horizon", horizon), ("censored", censored)):
            if value is not None:
                raise InputError(
                    f"{name} is for a censored time, and needs status (--status): the column that says how each "
                    f"row's follow-up ended. Name that column, or drop {name}."
                )
        return
    if roles.expensive == "treatment":
        raise InputError(
            "A censored time cannot be combined with expensive='treatment'. Keep the time and the status on the "
            "reviewed rows alone, drop expensive, and give copies of the two columns as surrogates."
        )
    is_number = isinstance(horizon, Real) and not isinstance(horizon, bool)
    if horizon is not None and not (is_number and 0 < float(horizon) < math.inf):  # type: ignore[arg-type]
        raise InputError(f"horizon must be a positive number, in the units of the time, not {horizon!r}.")


def labeled_statuses(
    times: np.ndarray, statuses: Outcomes, roles: Roles, name_row: Callable[[int], str], is_random: bool
) -> tuple[Outcomes, list[Finding]]:
    """The statuses of the rows that have a time. `name_row` gives what a message calls a row.

    `is_random` says that the labeled rows are taken for a random sample.
    """
    has_time = ~np.isnan(times)
    has_status = statuses.values.notna().to_numpy()
    lacking = has_time & ~has_status
    if lacking.any():
        raise InputError(
            f"{lacking.sum():,} rows have a time in {roles.outcome!r} and no status in {roles.status!r}, first "
            f"{name_row(int(lacking.argmax()))}. Fill in how their follow-up ended, also where it was censored, or "
            "empty the time to leave a row unlabeled."
        )
    if roles.status in roles.surrogates and has_status.mean() < _REGISTRY_SHARE:
        raise InputError(
            f"The status {roles.status!r} is part of the label, and can be a surrogate too only if every row has "
            "it. Remove it from the surrogates."
        )
    lacks_time = has_status & ~has_time
    if not lacks_time.any():
        return statuses, []
    if lacks_time.sum() < _REGISTRY_SHARE * (~has_time).sum():
        raise InputError(
            f"{lacks_time.sum():,} rows have a status in {roles.status!r} and no time in {roles.outcome!r}, first "
            f"{name_row(int(lacks_time.argmax()))}. Fill in the time, which for a censored row is that of its "
            "last contact, or empty the status to leave a row unlabeled."
        )

    findings = []
    if roles.status not in roles.surrogates:
        findings.append(note("status_without_time", column=roles.status, rows=int(lacks_time.sum())))
    table = pd.crosstab(statuses.values.to_numpy()[has_status], has_time[has_status])
    if len(table) > 1 and stats.chi2_contingency(table)[1] < _DEPENDENCE_LEVEL:
        never_timed = table.index[table[True] == 0].tolist()
        if never_timed:
            raise InputError(
                f"No row whose status {roles.status!r} is {named_level(never_timed[0], statuses.names)!r} has a time "
                f"in {roles.outcome!r}. A censored row needs one too: that of its last contact. Fill in those "
                "times. If that status means that the row was not reviewed, empty it."
            )
        if is_random or (roles.labeling is None and roles.status not in roles.surrogates):
            findings.append(warning("labeling_follows_status", column=roles.status))
    return Outcomes(statuses.values.where(has_time), statuses.names), findings


def settle_horizon(
    horizon: float | None, statuses: Statuses, labeled: Rows, arms: Sequence[Hashable], roles: Roles
) -> tuple[Censoring, list[Finding]]:
    """Check the horizon against each arm's follow-up."""
    by_arm = [labeled.outcome[labeled.arm == arm] for arm in range(len(arms))]
    suggested = _suggested_horizon([outcome[:, 0] for outcome in by_arm])
    if horizon is None:
        raise InputError(
            f"A censored time needs a horizon (--horizon): the last time of interest, in the units of "
            f"{roles.outcome!r}. Choose it for the question. The follow-up supports one up to about "
            f"horizon={suggested:g}."
        )
    last = [outcome[:, 0].max() for outcome in by_arm]
    if horizon > min(last):
        arm = arms[int(np.argmin(last))]
        raise InputError(
            f"horizon={horizon:g} is past the last follow-up{'' if arm is None else f' in arm {arm!r}'}, which is "
            f"{min(last):g}, and nothing is known beyond it. Check that it is in the units of {roles.outcome!r}, or "
            f"choose an earlier one, such as horizon={suggested:g}."
        )
    censoring = Censoring(float(horizon), statuses.event, statuses.censored, statuses.competing)
    if not censoring.has_event(labeled).any():
        raise InputError(
            f"There are no events by horizon={horizon:g}: no labeled row has {statuses.event!r} in {roles.status!r} "
            f"by then. Check event= and the units of {roles.outcome!r}, or choose a later horizon."
        )

    sparse = {}
    for arm, outcome in zip(arms, by_arm, strict=True):
        remains = outcome[:, 0] >= horizon
        n_lost = (~remains & (outcome[:, 1] == CENSORED)).sum()
        if remains.sum() < max(_FEWEST_AT_HORIZON, _LEAST_SHARE_AT_HORIZON * (remains.sum() + n_lost)):
            sparse[arm] = int(remains.sum())
    if not sparse:
        return censoring, []
    return censoring, [warning("few_at_horizon", sizes=sparse, horizon=float(horizon), suggested=suggested)]


def _suggested_horizon(times_by_arm: Sequence[np.ndarray]) -> float:
    """A time at which every arm still has enough rows under observation, rounded down to two digits."""
    limits = []
    for times in times_by_arm:
        n_remaining = max(_FEWEST_AT_HORIZON, math.ceil(_SUGGESTED_SHARE * len(times)))
        limits.append(np.sort(times)[-n_remaining])
    limit = float(min(limits))
    if limit <= 0:
        return float(min(times.max() for times in times_by_arm))
    step = 10.0 ** (math.floor(math.log10(limit)) - 1)
    return math.floor(limit / step) * step
