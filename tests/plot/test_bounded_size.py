"""Figures keep a bounded size, whatever the number and the names of the quantities."""

import numpy as np

import lognormal_ocp as lo
from lognormal_ocp.plot.basemap import Basemap
from lognormal_ocp.plot.maps import MapPlotter
from lognormal_ocp.plot.panels import Panel


def test_of_a_thousand_quantities_those_with_the_largest_relative_errors_are_shown():
    errors = {f"q{i}": 1e-3 if i % 80 == 79 else 1e-6 for i in range(1000)}
    quantities = {name: lo.Statistics(1.0, error, 0.0) for name, error in errors.items()}
    quantities |= {"q0": lo.Statistics(1e9, 1.0, 0.0), "q1": lo.Statistics(0.0, 0.0, 0.0)}
    row = dict.fromkeys(errors, 1.0) | {f"{name}_error": error for name, error in errors.items()}
    figure = lo.Result(quantities, 9, 0, "max_solves", [row | {"solves": 9}], {}).plot()
    assert [axes.get_title() for axes in figure.axes] == [f"q{i}" for i in range(79, 1000, 80)]
    assert "12 of 1000" in figure.get_suptitle()
    assert max(figure.get_size_inches()) < 15


def test_of_many_fields_the_first_and_the_control_are_shown_under_short_titles():
    titles = [f"{i}\n{'x' * 260}: mean" for i in range(200)] + ["shared control"]
    atlas = MapPlotter(Basemap(np.eye(2, 3), np.array([[0, 1]])))
    figure = atlas.figure([Panel(title, np.ones(2)) for title in titles])
    *fields, control = (axes.get_title() for axes in figure.axes)
    assert (len(fields), control) == (12, "shared control")
    assert fields[0] == f"0\\n{'x' * 16}...{'x' * 16}: mean"
    assert max(figure.get_size_inches()) <= 22
