import numpy as np
import pandas as pd
import pytest

import tfpde_lab as lab


def test_arguments_broadcast_and_flatten():
    data = lab.Observations([[1, 2], [3, 4]], t=[[0.1], [0.2]], x=[5, 6], sigma=0.5)
    assert data.t.tolist() == [0.1, 0.1, 0.2, 0.2]
    assert data.x.tolist() == [5, 6, 5, 6]
    assert data.sigma.tolist() == [0.5] * 4


@pytest.mark.parametrize(
    "values",
    [
        [1, np.nan, 3],
        [1, None, 3],
        np.ma.array([1, 2, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
    ],
)
def test_missing_values_are_dropped_and_counted(values):
    data = lab.Observations(values, t=[1, 2, 3], kind="mean")
    assert (data.values.tolist(), data.t.tolist(), data.dropped) == ([1, 3], [1, 3], 1)
    assert "dropped" in repr(data)


def test_a_missing_time_place_or_sigma_drops_its_row():
    gaps = np.where(np.eye(4), np.nan, 1.0)
    data = lab.Observations([1, 2, 3, 4], t=gaps[0], x=gaps[1], sigma=gaps[2])
    assert (data.values.tolist(), data.dropped) == ([4], 3)


def test_later_changes_to_the_arrays_do_not_reach_the_observations():
    values = np.ones(3)
    data = lab.Observations(values, t=1, x=0)
    values[0] = 7
    assert data.values[0] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "max"}, "kind must be"),
        ({"kind": "mean"}, "leave out x"),
        ({"x": None}, "need x"),
        ({"t": [1, 2, 3]}, r"values \(2,\), t \(3,\)"),
        ({"sigma": [1, 0]}, "sigma must be positive"),
        ({"values": [1, np.inf]}, "values holds an infinite"),
        ({"values": [np.nan, np.nan]}, "all 2 have NaN"),
        ({"values": [], "t": 1}, "it is empty"),
        ({"values": ["a", "b"]}, "values must be a number"),
        ({"values": [1j, 2]}, "values must be real"),
        ({"t": pd.to_timedelta([1, 2], "s")}, "t holds dates or durations"),
        ({"t": pd.Series(pd.date_range("2020", periods=2, tz="UTC"))}, "t holds dates"),
        ({"gain": 2.0}, "gain is the name of a parameter"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lab.Observations(**{"values": [1, 2], "t": [1, 2], "x": 0.5} | changes)


@pytest.mark.parametrize("column", ["values", "t", "sigma"])
def test_a_column_beside_a_row_is_not_paired_with_all_of_it(column):
    given = dict.fromkeys(["values", "t", "sigma"], np.array([1.0, 2.0, 3.0]))
    given[column] = given[column][:, None]
    with pytest.raises(ValueError, match="would pair every value with every"):
        lab.Observations(**given, x=0.5)
