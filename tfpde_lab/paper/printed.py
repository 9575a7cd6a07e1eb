"""The paper's ten tables as printed. They serve for comparison; no result is read from them."""

import json
from importlib import resources

import pandas as pd


def printed_table(number: int) -> pd.DataFrame:
    """Return one of the paper's tables.

    Parameters
    ----------
    number : int
        From 1 to 10.

    Returns
    -------
    DataFrame
        With the column names of `error_study` (Tables 1-4) or `identification_study` (5-10).
        Cells that the paper leaves blank are NaN.
    """
    if number not in range(1, 11):
        raise ValueError(f"number must be from 1 to 10, not {number!r}")
    tables = json.loads(resources.files("tfpde_lab.paper").joinpath("printed.json").read_bytes())
    return pd.DataFrame(tables[str(int(number))])


def beside_printed(ours: pd.DataFrame, number: int) -> pd.DataFrame:
    """Add the paper's numbers to the result of a study.

    Parameters
    ----------
    ours : DataFrame
        From `error_study` or `identification_study`.
    number : int
        The table to compare with.

    Returns
    -------
    DataFrame
        Our rows, with the printed values in columns ending in ``_paper``. These are NaN in
        rows that the paper does not have.
    """
    printed = printed_table(number)
    keys = ["model", "noise", "beta0"] if "beta0" in printed else ["beta"]
    return ours.merge(printed, on=keys, how="left", suffixes=("", "_paper"))
