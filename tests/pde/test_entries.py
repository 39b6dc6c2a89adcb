"""Wells from dicts, columns and spreadsheets."""

import pytest

import lognormal_ocp as lo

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
        ("east,north\n0.5,0.5", "line 1: there is no column x"),
        ("name,x\nP,0.5", "line 1: there is no column y"),
        ("name,x,y\nP,0.5,0.5\nP,0.2,0.2", "line 3: the name P is taken"),
        ("name,x,y\n,0.5,0.5", "line 2: the name is empty"),
        ("name,x,y,on\nP,0.5,,", "line 2: y is missing"),
        ("name,x,y,on\nP,0.5,0.5,top", "line 2: P.at: give either at"),
        ("name,x,y,rate\nP,0.5,0.5,much", "line 2: rate "),
        ("name,x,y,lower,upper\nP,0.5,0.5,0,-5", "line 2: P.lower: 0 is above upper"),
        ("name,x,y,rate,upper\nP,0.5,0.5,-1,0", "line 2: P.rate: fixes the well"),
        ("name,x,y,Rate (m3/d)\nP,0.5,0.5,-1", "line 1: name the column .* just rate"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(lo.InputError, match=f"^wells: wells.csv, {message}"):
        from_file(tmp_path, text)


def test_names_may_have_another_title_or_none(tmp_path):
    assert list(from_file(tmp_path, "Well,x,y\nP,0.5,0.5")) == ["P"]
    assert list(from_file(tmp_path, "x,y\n0.5,0.5\n0.2,0.2")) == ["1", "2"]


@pytest.mark.parametrize(
    ("title", "meant"),
    [("uper", "upper"), ("LowerBound", "lower"), ("max", "upper"), ("Q", "rate")],
)
def test_a_bound_or_a_rate_under_another_title_is_not_ignored_in_silence(tmp_path, title, meant):
    with pytest.warns(UserWarning, match=f"'{title}' is ignored; is it meant as {meant}"):
        from_file(tmp_path, f"name,x,y,{title}\nP,0.5,0.5,0")
