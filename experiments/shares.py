"""The share of the limit, from records with the `gap` to the oracle's estimate and its variance `limit`."""

import numpy as np
import pandas as pd


def share_table(records: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    cells = records.assign(excess=records["gap"] ** 2).groupby(by)
    limit = cells["limit"].mean()
    excess = cells["excess"]
    share = limit / (limit + excess.mean())
    columns = {"runs": cells.size(), "share": share, "mc_error": share**2 * excess.sem() / limit}
    return pd.DataFrame(columns | {"coverage": cells["covered"].mean()})


def geometric_mean(table: pd.DataFrame) -> pd.Series:
    share = np.exp(np.log(table["share"]).mean())
    relative_error = np.linalg.norm(table["mc_error"] / table["share"]) / len(table)
    return pd.Series({"share": share, "mc_error": share * relative_error})
