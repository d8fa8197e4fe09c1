import inspect

import numpy as np
import pandas as pd
import pytest

from daejax.data.time_series import Data
from daejax.errors import DataError
from daejax.readers.frames import from_frame
from daejax.readers.time_series import read_data
from tests.readers.reading import assert_record

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {
        "t": [0, 1, 4, 0, 2],
        "run": ["b", "b", "b", "a", "a"],
        "u": [1, np.nan, 5, np.nan, 7],
        "y": [10, 11, np.nan, 13, 14],
        "var": [1, 2, np.nan, 4, 5],
        "dose": [3, np.nan, 3, 8, 8],
    }
)
RUNS = {"time": "t", "outputs": ["y"], "experiment": "run"}


def test_frames_and_files_take_the_same_options():
    shared = list(inspect.signature(from_frame).parameters.values())[1:]
    assert shared == list(inspect.signature(read_data).parameters.values())[1 : len(shared) + 1]


def test_columns_are_taken_by_name_and_carry_the_models_names():
    data = Data.from_frame(FRAME[3:], time="t", outputs={"level": "y", "mass": "dose"}, hold="foh")
    assert_record(data, [0, 2], [[13, 8], [14, 8]])
    assert (data.outputs, data.hold) == (("level", "mass"), "foh")


def test_experiments_come_in_order_of_appearance_with_their_own_values():
    first, second = from_frame(FRAME, **RUNS, y_var="var", constants={"D": "dose", "g": 9.8})
    assert_record(first, [0, 1, 4], [10, 11, np.nan])
    assert_record(second, [0, 2], [13, 14])
    assert (first.constants, second.constants) == ({"D": 3, "g": 9.8}, {"D": 8, "g": 9.8})
    np.testing.assert_array_equal(second.y_var, [[4], [5]])


@pytest.mark.parametrize(
    ("fill", "expected"),
    [("previous", ([1, 1, 5], [7, 7])), ("linear", ([1, 2, 5], [7, 7])), (0, ([1, 0, 5], [0, 7]))],
)
def test_gaps_are_filled_within_each_experiment(fill, expected):
    records = from_frame(FRAME, **RUNS, inputs=["u"], fill=fill)
    assert tuple(data.u[:, 0].tolist() for data in records) == expected


def test_rows_are_chosen_and_sorted():
    options = {"time": "t", "outputs": "y"}
    assert_record(from_frame(FRAME, **options, where={"run": "b"}, rows=":-1"), [0, 1], [10, 11])
    assert_record(from_frame(FRAME, **options, where={"dose": [8]}), [0, 2], [13, 14])
    ordered = from_frame(FRAME, **options, sort=True)
    assert_record(ordered, [0, 0, 1, 2, 4], [10, 13, 11, 14, np.nan])


def test_measured_derivatives_follow_their_inputs():
    columns = {"a": [1], "b": [2], "da": [3], "db": [4]}
    derivatives = [{"b": "db", "a": "da"}]
    data = from_frame(columns, dt=1, outputs=[], inputs=["a", "b"], u_derivatives=derivatives)
    np.testing.assert_array_equal(data.u_derivatives, [[[3, 4]]])


@pytest.mark.parametrize(
    ("index", "t"),
    [
        (pd.Index([0.5, 2.0]), [0.5, 2]),
        (pd.date_range("2024-03-31", periods=2, tz="Europe/Berlin"), [0, 23 * 3600]),
        (pd.date_range("2024-01-01", periods=2, freq="250ms").as_unit("ms"), [0, 0.25]),
        (pd.to_timedelta([1, 2], unit="min"), [60, 120]),
        (pd.period_range("2024-02", periods=2, freq="M"), [0, 29 * 86400]),
    ],
)
def test_the_index_is_the_time(index, t):
    assert_record(from_frame(pd.Series([5, 6], index, name="y"), outputs="y"), t, [5, 6])


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "boolean", "string", "category", object])
def test_every_kind_of_column_keeps_its_gaps(dtype):
    frame = pd.DataFrame({"y": pd.Series([1, None, 0], dtype="Int64").astype(dtype)})
    assert_record(from_frame(frame, dt=0.5, outputs="y"), [0, 0.5, 1], [1, np.nan, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": ["u"]}, "'u' has no value in row 1 .*fill="),
        ({"experiment": None}, "row 3.*goes back.*experiment"),
        ({"experiment": "dose"}, "row 1.*label of its experiment"),
        ({"constants": ["y"]}, "row 1.*one value in each experiment"),
        ({"y_var": "u"}, "row 1.*needs a variance"),
        ({"outputs": ["run"]}, "'b' in row 0.*not a number"),
        ({"where": {"run": "c"}}, "leaves no row.*'b', 'a'"),
        ({"rows": "9:"}, "leaves none"),
        ({"dt": 1}, "either time or dt"),
        ({"time": None, "dt": 0}, "positive"),
        ({"fill": "mean"}, "Unknown fill"),
        ({"hold": ["foh"]}, "1 entries for 0 inputs"),
        ({"hold": "linear"}, "Unknown hold"),
        ({"time_unit": "m"}, "Unknown time_unit"),
    ],
)
def test_a_fault_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        from_frame(FRAME, **RUNS | options)


def test_what_is_no_real_number_is_refused():
    for cells in ([1j], pd.to_datetime(["2024-01-01"]), [[1, 2]]):
        with pytest.raises(DataError, match="row 0.*not a real number"):
            from_frame({"y": cells}, dt=1, outputs="y")
    with pytest.raises(DataError, match="use read_data"):
        from_frame("a.csv", outputs="y")


def test_an_absent_column_does_not_borrow_the_index():
    with pytest.raises(DataError, match="'T' fits only the time"):
        from_frame(FRAME[:3].set_index("t"), outputs="T")


@pytest.mark.parametrize(("fill", "heat"), [("previous", [1, 1, 3]), ("linear", [1, 2, 3])])
def test_filling_gaps_repeats_no_dose(fill, heat):
    frame = {"t": [0, 1, 2], "heat": [1, np.nan, 3], "dose": [5, np.nan, 7], "y": [0, 0, 0]}
    options = {"time": "t", "outputs": ["y"], "hold": {"dose": "impulse"}, "fill": fill}
    data = from_frame(frame, inputs=["heat", "dose"], **options)
    assert data.u.T.tolist() == [heat, [5, 0, 7]]
    with pytest.raises(DataError, match="have no names"):
        from_frame(frame, inputs=[1, 2], **options)
