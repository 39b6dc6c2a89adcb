"""A table of measurements is read as spreadsheets save it and as Python holds it."""

import hashlib

import numpy as np
import openpyxl
import pandas as pd
import pytest

import lognormal_ocp as lo
from lognormal_ocp.fields.kriging.measurements import (
    Measurements,
    measurements_table,
    with_coordinates,
)
from lognormal_ocp.io.tables.spreadsheets import as_table
from lognormal_ocp.io.tables.titles import TableSchema

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = lo.Domain.unit("square", 2)
X, Y, K = [0.25, 612300], [1.234, -2], [310, 1.5e-5]


def read(data, tmp_path=None, encoding="utf-8", noise=0.0):
    if tmp_path:
        (tmp_path / "a.csv").write_bytes(data if isinstance(data, bytes) else data.encode(encoding))
        data = tmp_path / "a.csv"
    return Measurements.on(SQUARE, measurements_table(data), noise)


def assert_expected(measurements):
    """Checks that the measurements are those of X, Y and K."""
    assert measurements.points.tolist() == [X, Y, [0, 0]]
    assert measurements.kappa == pytest.approx(np.log(K), rel=1e-15)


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
        "Easting (m),Northing [m],K (m/d)\n0.25,1.234,310\n612300,-2,1.5e-5",
        "x_m;y_m;Transmissivity m\xb2/d\n0,25;1,234;310\n612300;-2;1,5e-5",
        "Hole,UTM_E,UTM_N,T\n,m,[m],m2/day\nA,0.25,1.234,310\nB,612300,-2,1.5e-5",
        "x,y,k\n-,-,(-)\n0.25,1.234,310\n612300,-2,1.5e-5",
        "x and y in metres\nEast,North,hk\n0.25,1.234,310\n612300,-2,1.5e-5",
        'x,y,k\n0.25,1.234,310\n# a "doubtful, old, unused, row\n#1,1,1\n612300,-2,1.5e-5',
        "  x (m)   y (m)   K (m/d)\n  0.25   1.234   310\n\n612300 -2\t1.5e-5\n",
        '"name" "x" "y" "k"\n"B 1" 0.25 1.234 310\n"B 2" 612300 -2 1.5e-5',
    ],
)
def test_any_delimiter_decimal_mark_and_header_is_read(tmp_path, text):
    assert_expected(read(text, tmp_path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_table_is_read_in_any_encoding(tmp_path, encoding):
    text = "x\ty\tk\tH\xf6he\n0.25\t1.234\t310\xa0\n612300\t-2\t1.5e-5\t\xb5"
    assert_expected(read(text, tmp_path, encoding))


class Frame:
    """A minimal data frame, with only what those of pandas and Polars have in common."""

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
        pd.DataFrame({"Easting": X, "Northing": Y, "T": K}).set_index(["Easting", "Northing"]),
    ],
)
def test_mappings_arrays_and_data_frames_are_read(data):
    assert_expected(read(data))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\nx;east;k\n1;2;3", "line 2: there is no column y, only 'x', 'east', 'k'"),
        (
            "x,y,Kf\n1,2,3",
            'line 1: there is no column k or kappa, only .*columns = { k = "TITLE" }',
        ),
        ("1;2;3\n4;5;6", "line 1: there is no column k or kappa, only '1', '2', '3'; put a line"),
        ("1 2 3\n4 5 6", "line 1: there is no column k .* put a line of titles above the rows"),
        ("x,y,log K\n1,2,3", "line 1: the column 'log K' does not tell its base"),
        ("x,y,K\nm,m,log(m/d)\n1,2,3", "line 1: the column .* does not tell its base"),
        ("x,y,K (m/d),K (m/s)\n1,2,3,4", "line 1: the columns .* could both be meant"),
        ("x,y,K (max)\n1,2,3", "line 1: there is no column k"),
        ("x,y,k,noise\n1,2,3,-1", "line 2: noise is -1, but must not be negative"),
        ("x;y;k\n1;2;3;4", "line 2: has 4 cells, and the header 3"),
        ("x\ty\tk\n1\t2\t3\t4", "line 2: has 4 cells, and the header 3"),
        ("id x y k\n1 2 3", "line 2: has 3 cells, and the header 4; between spaces"),
        ("x,y,k\n1,2,3\n#REF!,3,4", "line 3: x is '#REF!', which is not a number"),
        ("x,y,k,kappa\n1,2,3,4", "line 1: there are both kappa and k"),
        ("x,y,k,K\n1,2,3,4", "line 1: there are two columns k"),
        ("x,y,k\n\n", "line 1: there are no rows"),
        ('x,y,k,note\n1,2,3,"a\nb"\n\n1,3,<0.1', "line 5: k is '<0.1', which is not a number"),
        ("x,y,k\n1,2,nan", "line 1: no row has a value of k"),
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
        (b"PK\x03\x04\x14\x00", 'cannot be read as an .xlsx workbook .*"Save As"'),
        (b"\xd0\xcf\x11\xe0\xa1\x00", 'is not text; save the sheet with "Save As", as CSV'),
        (" \n", "is empty"),
    ],
    ids=lambda text: repr(text[:20]),
)
def test_faults_are_refused_with_their_line(tmp_path, text, message):
    with pytest.raises(lo.InputError, match=f"^data: a.csv,? {message}"):
        read(text, tmp_path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": X, "y": Y, "k": [1.0]}, "equally long"),
        ({"x": [1.0, np.nan], "y": Y, "k": K}, "row 1: x is empty"),
        ((np.ones((2, 3)), np.ones(3)), r"shapes .* not \(2, 3\) and \(3,\)"),
        (np.ones((4, 3)), "needs a path, or columns by name"),
        ("nowhere.csv", "nowhere.csv cannot be read"),
    ],
)
def test_faults_in_python_objects_are_refused(data, message):
    with pytest.raises(lo.InputError, match=f"^data: .*{message}"):
        read(data)


def test_noisy_values_may_share_a_place(tmp_path):
    assert read("x;y;kappa\n1;2;5,737\n1;2;4,554", tmp_path, noise=0.1).kappa[1] == 4.554


def test_names_are_stripped_and_empty_cells_give_nan(tmp_path):
    (tmp_path / "wells.csv").write_text("Name;Rate\n W 1 ;-2,5\nW2;\n")
    table = as_table(TableSchema("wells", ["name", "rate"], 10), tmp_path / "wells.csv")
    assert table.texts("name") == ["W 1", "W2"]
    assert table.numbers("rate", may_be_empty=True) == pytest.approx([-2.5, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("title", "function"),
    [
        ("ln K", np.log),
        ("ln(T) [m2/d]", np.log),
        ("K (ln m/d)", np.log),
        ("log10 K", np.log10),
        ("log10(K [m/d])", np.log10),
        ("lg_T", np.log10),
        ("K_log10", np.log10),
        ("K (log10 m/d)", np.log10),
        ("K\nm,m,log10(m/d)", np.log10),
    ],
)
def test_logarithms_are_read_in_their_base(tmp_path, title, function):
    rows = "\n".join(f"{x},{y},{k}" for x, y, k in zip(X, Y, function(K), strict=True))
    assert_expected(read(f"x,y,{title}\n{rows}", tmp_path))


@pytest.mark.parametrize("header", ["x y k", "x,y,k", "made by a script\nx y K"])
def test_a_file_from_numpy_savetxt_is_read(tmp_path, header):
    np.savetxt(tmp_path / "a.txt", np.transpose([X, Y, K]), header=header)
    assert_expected(read(tmp_path / "a.txt"))


def test_columns_are_chosen_by_their_titles(tmp_path):
    (tmp_path / "a.csv").write_text("Y;Hoch;K;kappa;Kf\n0,25;1,234;1;1;310\n612300;-2;1;1;1,5e-5")
    source = {"file": tmp_path / "a.csv", "columns": {"x": "Y", "y": "hoch", "k": "Kf"}}
    assert_expected(read(source))
    for changes, message in [
        ({"columns": {"k": "T"}}, "line 1: no 'T' among 'Y', 'Hoch'"),
        ({"columns": {"kk": "K"}}, "data.columns.kk: unknown key; did you mean 'k'"),
        ({"columns": {"k": 3}}, "data.columns.k: must be a title"),
        ({"columns": {"x": "Y", "y": "Y"}}, "one title twice"),
        ({"columns": {"k": "K", "kappa": "Kf"}}, "has both kappa and k; choose one"),
        ({"x": "Y"}, "data.x: unknown key"),
        ({"sheet": "a"}, "is no workbook"),
        ({"encoding": "klingon"}, "cannot be read in the encoding 'klingon'"),
    ]:
        with pytest.raises(lo.InputError, match=message):
            read(source | changes)


@pytest.mark.parametrize("title", ["T", "hk", "Transmissivity (m2/d)"])
def test_another_coefficient_beside_k_is_named_and_not_read(tmp_path, title):
    with pytest.warns(UserWarning, match=f"the column '{title[:2]}.* is ignored, and 'K' is read"):
        assert_expected(read(f"x,y,{title},K\n0.25,1.234,1,310\n612300,-2,2,1.5e-5", tmp_path))


def test_a_complete_table_is_read_and_stored_without_its_synonyms():
    source = {"x": [1], "y": [2], "k": [3], "Easting": [4], "z (m)": [5], "ln K": [6]}
    digest = hashlib.sha256(b'{"k": ["3"], "x": ["1"], "y": ["2"]}').hexdigest()
    assert with_coordinates(measurements_table(source), SQUARE).digest() == digest
    assert with_coordinates(measurements_table(source), lo.Domain.unit("cube", 1)).columns["z"] == [
        "5"
    ]


def test_rows_without_a_value_are_skipped_and_counted(tmp_path):
    gaps = "".join(
        f"{n},?,{cell}\n" for n, cell in enumerate(["", "NA", "n/a", "-", "#N/A", "nan"])
    )
    with pytest.warns(UserWarning, match="skipped 6 of 8 rows .*: a.csv, line 3, a.csv, line 4"):
        assert_expected(read(f"x,y,k\n0.25,1.234,310\n{gaps}612300,-2,1.5e-5", tmp_path))


@pytest.mark.parametrize(
    "k", [np.ma.masked_equal([*K, 9999], 9999), [*K, np.nan], pd.array([*K, pd.NA], "Float64")]
)
def test_gaps_from_python_are_skipped(k):
    with pytest.warns(UserWarning, match="skipped 1 of 3 rows .*: row 2"):
        assert_expected(read({"x": [*X, 0], "y": [*Y, 0], "k": k}))


def test_rows_may_have_their_own_noise(tmp_path):
    text = "x,y,k,noise\n1,2,3,0.5\n1,2,4,\n1,2,5,0\n1,2,5,0"
    assert read(text, tmp_path, noise=0.1).noise.tolist() == [0.5, 0.1, 0]
    with pytest.warns(UserWarning, match="'k_std' is ignored; if it is the standard deviation"):
        read("x,y,k,k_std\n1,2,3,0.5", tmp_path)


def test_a_row_of_averages_is_named(tmp_path):
    with pytest.warns(UserWarning, match="line 4: the row 'Average' counts as a measurement"):
        read("name,x,y,k\nA,0,0,1\nB,1,1,3\nAverage,0.5,0.5,2", tmp_path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_the_sheet_that_has_a_table(tmp_path):
    rows = [["Site 7"], [], [None, "x", "y", "K"], [None, "m", "m", "m/d"], ["# old", 1, 1, 1]]
    rows += [["B", *values] for values in zip(X, Y, K, strict=True)]
    assert_expected(read(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], holes=rows)))
    path = workbook(tmp_path / "a.xlsx", old=[["x", "y", "k"], [1, 2, "=A2+B2"]], new=rows)
    assert_expected(read({"file": path, "sheet": "new"}))
    with pytest.raises(lo.InputError, match="has tables on the sheets old, new; choose one"):
        read(path)
    with pytest.raises(lo.InputError, match=r"sheet old, row 2: k is '=A2.B2', which is not"):
        read({"file": path, "sheet": "old"})
    with pytest.raises(lo.InputError, match=r"data.sheet: 'neu' is unknown; did you mean 'new'"):
        read({"file": path, "sheet": "neu"})
