"""The table of measurements, as spreadsheets save it and as Python holds it."""

import numpy as np
import pytest

import lognormal_ocp as lo
from lognormal_ocp.fields.measurements import Measurements, measurements_table
from lognormal_ocp.spreadsheets import read_table
from lognormal_ocp.tables import Form

SQUARE = lo.Domain.unit("square", 2)
X, Y, K = [0.25, 612300], [1.234, -2], [310, 1.5e-5]


def read(data, tmp_path=None, encoding="utf-8", is_exact=True):
    if tmp_path:
        (tmp_path / "a.csv").write_bytes(data if isinstance(data, bytes) else data.encode(encoding))
        data = tmp_path / "a.csv"
    return Measurements.on(SQUARE, measurements_table(data), is_exact)


def assert_right(found):
    assert found.points.tolist() == [X, Y, [0, 0]]
    assert found.kappa == pytest.approx(np.log(K), rel=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "x,y,k\n0.25,1.234,310\n612300,-2,1.5e-5",
        "X;Y;K\r\n0,25;1,234;310\r\n612300;-2;1,50E-05\r\n;;\r\n",
        "x\ty\tk\r0,25\t1,234\t310\r612300\t-2\t0,000015\r",
        "x;y;k\n.25;1.234;310.\n612300;-2;1.5e-5",
        '"x", "y", "k"\n"0,25", "1,234", 310\n612300, -2, "1,5e-5"',
        "sep=|\nx|y|k\n0.25|1.234|310\n612300|-2|1.5e-5",
        'Site 7; holes, x, in m\n\n,,,\nName,K,"depth\n(m)",Y,X,z\n"B1, old",310,n/a,1.234,0.25,?\n'
        "\n,,,,,\nnot drilled,,3,,,\nB2,1.5e-5,,-2,612300",
        "# x,y,k\n0.25,1.234,310\n612300,-2,1.5e-5\n0.25,1.234,310",
    ],
)
def test_however_it_was_written(tmp_path, text):
    assert_right(read(text, tmp_path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_however_it_was_saved(tmp_path, encoding):
    text = "x\ty\tk\tH\xf6he\n0.25\t1.234\t310\xa0\n612300\t-2\t1.5e-5\t\xb5"
    assert_right(read(text, tmp_path, encoding))


class Frame:
    """What pandas and Polars have in common."""

    columns = "name", "X", "Y", "K"

    def __getitem__(self, name):
        return np.array({"name": ["a", "b"], "X": X, "Y": Y, "K": K}[name])


@pytest.mark.parametrize(
    "data",
    [
        {"x": X, "y": np.array(Y), "kappa": np.log(K), "note": None},
        (np.transpose([X, Y]), np.log(K)),
        np.rec.fromarrays([X, Y, K], names="x,y,k"),
        Frame(),
    ],
)
def test_from_python(data):
    assert_right(read(data))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\nx;east;k\n1;2;3", "line 2: there is no column y, only 'x', 'east', 'k'"),
        (
            "x,y,K [m/d]\n1,2,3",
            r"line 1: there is no column kappa or k, only .*'K \[m/d\]'; leave the",
        ),
        ("1;2;3\n4;5;6", "line 1: there is no column kappa or k, only '1', '2', '3'"),
        ("x,y,k,kappa\n1,2,3,4", "line 1: there are both kappa and k"),
        ("x,y,k,K\n1,2,3,4", "line 1: there are two columns k"),
        ("x,y,k\n\n", "line 1: there are no rows"),
        ('x,y,k,note\n1,2,3,"a\nb"\n\n1,3,<0.1', "line 5: k is '<0.1', which is not a number"),
        ("x,y,k\n1,2,nan", "line 2: k is 'nan', which is not"),
        ("x,y,k\n1,2,1e999", "line 2: k is 1e999, which is too large"),
        ("x,y,k\n1,,3", "line 2: y is empty"),
        ("x,y,k\n1,2,3\n2,2,0", "line 3: k is 0, but must be positive"),
        ("x;y;k\n1;2;1.234,5", "line 2: k is 1.234,5; save the numbers without separators"),
        ('x,y,k\n1,2,"1,234"', "line 2: k is 1,234, which can be read in two ways"),
        ("x;y;k\n0,5;2;1.234", "line 2: k is 1.234, which can be read in two ways"),
        ("x;y;k\n1;2;310\n2;2;1,234", "line 3: k is 1,234, which can be read in two ways"),
        ("x\ty\tk\n1\t2\t310\n2\t2\t1.234", "line 3: k is 1.234, which can be read in two ways"),
        ("x\ty\tk\tdepth\n1\t2\t1.250\t12,5", "line 2: k is 1.250, which can be read in two"),
        ("x,y,k\n1,2,3,5", "line 2: has 4 cells, and the header 3"),
        ('x,y,k,note\n1,2,3,"open\n2,2,3,', "line 2: a quote is out of place"),
        ("x,y,z,k\n1,2,0,3\n1,2,9,4", "line 3: has another value at the same place as .*line 2"),
        ("x,y,k\n" + "1,2,3\n" * 2001, "line 2002: past the limit of 2,000 rows"),
        (b"PK\x03\x04\x14\x00", 'is not text; save the sheet with "Save As", as CSV'),
        (" \n", "is empty"),
    ],
    ids=lambda each: repr(each[:20]),
)
def test_faults_are_refused_with_their_line(tmp_path, text, message):
    with pytest.raises(lo.InputError, match=f"^data: a.csv,? {message}"):
        read(text, tmp_path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": X, "y": Y, "k": [1.0]}, "equally long"),
        ({"x": X, "y": Y, "k": [1.0, np.nan]}, "row 1: k is empty"),
        ({"x": X, "y": Y, "k": np.ma.masked_equal([1.0, 9999], 9999)}, "row 1: k is empty"),
        ((np.ones((2, 3)), np.ones(3)), r"shapes .* not \(2, 3\) and \(3,\)"),
        (np.ones((4, 3)), "needs a path, or columns by name"),
        ("nowhere.csv", "nowhere.csv cannot be read"),
    ],
)
def test_faults_from_python(data, message):
    with pytest.raises(lo.InputError, match=f"^data: .*{message}"):
        read(data)


def test_noisy_values_may_share_a_place(tmp_path):
    assert read("x;y;kappa\n1;2;5,737\n1;2;4,554", tmp_path, is_exact=False).kappa[1] == 4.554


def test_a_table_with_names_and_gaps(tmp_path):
    (tmp_path / "wells.csv").write_text("Name;Rate\n W 1 ;-2,5\nW2;\n")
    table = read_table(Form("wells", ["name", "rate"], 10), tmp_path / "wells.csv")
    assert table.texts("name") == ["W 1", "W2"]
    assert table.numbers("rate", may_be_empty=True) == pytest.approx([-2.5, np.nan], nan_ok=True)
