"""Wells are read alike from dicts, columns and spreadsheets, and bad tables are refused."""

import re

import numpy as np
import pandas as pd
import pytest

import lognormal_ocp as lo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SQUARE = lo.Domain.unit("square", 4)
WELLS = {
    "P 1": lo.Well([0.25, 0.5], rate=-1.5),
    "P2": lo.Well(on="top", lower=-2, upper=0, price=3),
}


def wells_of(given):
    return dict(lo.Problem(SQUARE, lo.ModeField([]), dirichlet=["left"], wells=given).wells)


def from_file(folder, text):
    (folder / "wells.csv").write_text(text, encoding="utf-16")
    return wells_of(folder / "wells.csv")


def test_every_spelling_gives_the_same_wells(tmp_path):
    text = "Our wells\nName;X;Y;z;On;Rate;Lower;Upper;Price;Owner\nP 1;0,25;0,5;17;;-1,5;;;;farm\n"
    columns = {"name": ["P 1", "P2"], "x": [0.25, None], "y": [0.5, None], "on": [None, "top"]}
    columns |= {"rate": [-1.5, None], "lower": [None, -2], "upper": [None, 0], "price": [1, 3]}
    tables = {
        "P 1": {"at": [0.25, 0.5], "rate": -1.5},
        "P2": {"on": "top", "lower": -2, "upper": 0, "price": 3},
    }
    assert from_file(tmp_path, text + "P2;;;;top;;-2;0;3;\n") == WELLS
    assert wells_of(columns) == wells_of(tables) == wells_of(WELLS) == WELLS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n0.5,0.5", "line 1: there is no column x"),
        ("x,y,note\n,,planned", "line 1: there are no rows"),
        ("name,x\nP,0.5", "line 1: there is no column y"),
        ("name,x,y\nP,0.5,0.5\nP,0.2,0.2", "line 3: the name P is taken"),
        ("name,x,y\n,0.5,0.5\nP,0,0", "line 2: the name is empty"),
        ("name,x,y,on\nP,0.5,,", "line 2: y is missing"),
        ("name,x,y,on\nP,0.5,0.5,top", "line 2: P.at: give either at"),
        ("name,x,y,rate\nP,0.5,0.5,much", "line 2: rate "),
        ("name,x,y,lower,upper\nP,0.5,0.5,0,-5", "line 2: P.lower: 0 is above upper"),
        ("name,x,y,rate,upper\nP,0.5,0.5,-1,0", "line 2: P.rate: fixes the well"),
        ("name;x;y\nP;0,5;0,5;-2;0", "line 2: has 5 cells, and the header 3"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(lo.InputError, match=f"^wells: wells.csv, {message}"):
        from_file(tmp_path, text)


def test_names_may_have_another_title_or_none(tmp_path):
    assert list(from_file(tmp_path, "Well,x,y\nP,0.5,0.5")) == ["P"]
    assert list(from_file(tmp_path, "x,y\n0.5,0.5\n0.2,0.2")) == ["1", "2"]
    assert list(from_file(tmp_path, "name,x,y\n,0.5,0.5")) == ["1"]


@pytest.mark.parametrize(
    ("title", "meant"),
    [
        ("uper", "upper"),
        ("LowerBound", "lower"),
        ("max", "upper"),
        ("Q", "rate"),
        ("flux", "rate"),
        ("withdrawal", "rate"),
        ("pumpage", "rate"),
        ("rate (max)", "rate"),
    ],
)
def test_a_bound_or_a_rate_under_another_title_is_not_ignored_in_silence(tmp_path, title, meant):
    with pytest.warns(
        UserWarning, match=f"'{re.escape(title)}' is ignored; is it meant as {meant}"
    ):
        from_file(tmp_path, f"name,x,y,{title}\nP,0.5,0.5,0")


@pytest.mark.parametrize("title", ["Entnahme", ""])
def test_any_ignored_numbers_are_named_where_a_well_may_have_been_set_free(tmp_path, title):
    with pytest.warns(UserWarning, match=f"{title or 'number 4'}'? is ignored, while wells are"):
        from_file(tmp_path, f"name,x,y,{title}\nP,0.5,0.5,-3")


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,rate,depth\nP,0.5,0.5,-1,30",
        "name,x,y,lower,upper,depth\nP,0.5,0.5,-1,0,30",
        "name,x,y,rate,lower,upper,depth\nP,0.5,0.5,,,,30",
        ",name,x,y,owner,Easting\n0,P,0.5,0.5,farm,7",
    ],
)
def test_other_columns_get_no_warning_where_nothing_is_missing(tmp_path, text):
    assert from_file(tmp_path, text)["P"].at == (0.5, 0.5)


@pytest.mark.parametrize(
    "header",
    [
        "name,Easting,Northing,on,Rate (m3/d),lower [m3/d],upper_m3_d,price (EUR/m3)",
        "name,x,y,on,rate m3/d,lower,upper,price",
        "name,x,y,on,rate,lower,upper,price\n-,m,m,,m\xb3/d,l/s,gpm,EUR",
    ],
)
def test_titles_may_have_units_and_empty_cells_may_say_so(tmp_path, header):
    rows = "P 1,0.25,0.5,NA,-1.5,-,n/a,\n#P3,0.1,0.1,,-9,,,\nP2,NA,NA,top,NA,-2,0,3"
    assert from_file(tmp_path, f"{header}\n{rows}") == WELLS


def test_a_sentence_above_the_header_is_not_taken_for_the_header(tmp_path):
    assert from_file(tmp_path, "These lack x and y\non\ntop") == {"1": lo.Well(on="top")}


def test_a_rate_that_is_noted_beside_bounds_fixes_no_well(tmp_path):
    with pytest.warns(UserWarning, match="'rate m3/d' is ignored"):
        wells = from_file(tmp_path, "name,x,y,rate m3/d,upper\nP,0.5,0.5,-3,0")
    assert wells == {"P": lo.Well([0.5, 0.5], upper=0)}


def test_a_number_sign_starts_a_comment_unless_it_numbers_the_wells(tmp_path):
    assert list(from_file(tmp_path, "name,x,y\n#1,0.5,0.5\n#2,0.2,0.2\n#P,0,0")) == ["#1", "#2"]
    assert list(from_file(tmp_path, "name,x,y\n1,0.5,0.5\n#2,0.2,0.2")) == ["1"]


def test_columns_are_chosen_by_their_titles(tmp_path):
    (tmp_path / "a.csv").write_text("name,Nr,x,y,Q\nfarm,B7,0.5,0.5,-3")
    given = {"file": tmp_path / "a.csv", "columns": {"id": "Nr", "rate": "Q"}}
    assert wells_of(given) == {"B7": lo.Well([0.5, 0.5], rate=-3)}
    assert list(wells_of({"file": {"at": [0.5, 0.5]}})) == ["file"]


@pytest.mark.parametrize("empty", [pd.NA, np.nan, None])
@pytest.mark.parametrize("title", [None, "name", "Brunnen"])
def test_a_data_frame_may_be_indexed_by_names(empty, title):
    columns = {"x": [0.25, empty], "y": [0.5, empty], "on": [empty, "top"], "rate": [-1.5, empty]}
    columns |= {"lower": [empty, -2], "upper": [empty, 0], "price": [1, 3]}
    frame = pd.DataFrame(columns, pd.Index(list(WELLS), name=title))
    assert wells_of(frame) == wells_of(frame.convert_dtypes()) == WELLS
    assert list(wells_of(frame.assign(well=["a", "b"]))) == ["a", "b"]
    assert list(wells_of(frame.set_axis([4, 9]))) == ["1", "2"]
    assert list(wells_of(frame.set_axis(pd.Index([4, 9], name="ID")))) == ["4", "9"]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1251", "Скв-1"), ("cp1251", "Ш1"), ("gbk", "井1"), ("cp932", "井戸A"), ("cp949", "우물1")],
)
def test_names_in_another_code_page_are_not_garbled_in_silence(tmp_path, encoding, name):
    (path := tmp_path / "a.csv").write_text(f"name,x,y\n{name},0.5,0.5", encoding=encoding)
    with pytest.warns(UserWarning, match="a.csv, line 2: .* looks garbled.*give its encoding"):
        wells_of(path)
    assert list(wells_of({"file": path, "encoding": encoding})) == [name]


@pytest.mark.parametrize("name", ["Süd 1", "Größe", "Puits à l'Évêque", "Conceição nº 2"])
def test_western_european_names_are_read_without_a_warning(tmp_path, name):
    (path := tmp_path / "a.csv").write_text(f"name,x,y\n{name},0.5,0.5", encoding="cp1252")
    assert list(wells_of(path)) == [name]
