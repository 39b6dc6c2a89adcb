"""Maps show fields, groups and wells in the right places, and their texts are legible."""

from dataclasses import replace
from itertools import combinations

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from helpers import ROOT
from matplotlib.backends.backend_agg import FigureCanvasAgg

import lognormal_ocp as lo
from lognormal_ocp.io.results.field_file import GlobalMesh
from lognormal_ocp.pde.space import Space
from lognormal_ocp.plot.basemap import MapGroup, Mark
from lognormal_ocp.plot.colouring import ColourScale
from lognormal_ocp.plot.maps import MapPlotter
from lognormal_ocp.plot.panels import Panel
from lognormal_ocp.plot.views import View

UTM = np.array([612_000, 3_581_000, 0])


def basemap_of(domain, degree=1, on=None):
    dims = [domain.dimension, domain.dimension - 1]
    return GlobalMesh(Space(domain, degree), on and domain.regions.find("on", on, dims)).basemap()


def unit(cell_type):
    kind = dolfinx.mesh.to_type(cell_type)
    if cell_type in ("triangle", "quadrilateral"):
        return lo.Domain(dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 4, kind))
    return lo.Domain(dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 4, 4, 4, kind))


def drawn(figure):
    """Renders a figure, and returns its RGB pixels with the bottom row first."""
    figure.set_dpi(72)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3]


def are_coloured(figure, points):
    """Returns for each point of the first map whether its pixel has a colour other than grey."""
    pixels = drawn(figure)
    x, y = figure.axes[0].transData.transform(points).astype(int).T
    return (np.ptp(pixels[y, x], axis=1) > 20).tolist()


def texts(axes):
    return [text.get_text() for text in axes.texts if text.get_visible()]


def legend(figure):
    return [text.get_text() for box in figure.legends for text in box.get_texts()]


def assert_legible(figure):
    """Checks that nothing is cut off, and that no two texts overlap."""
    drawn(figure)
    for axes in figure.axes:
        assert figure.bbox.padded(1).count_contains(axes.get_tightbbox().corners()) == 4
        for group in (axes.texts, axes.get_xticklabels(), axes.get_yticklabels()):
            boxes = [text.get_window_extent() for text in group if text.get_visible()]
            assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_a_view_covers_the_square_once_and_has_its_outline(cell_type, degree):
    basemap = basemap_of(unit(cell_type), degree)
    assert len(np.unique(basemap.cells)) == len(basemap.points)
    for level in [0.5, 0.41] if basemap.dimension == 3 else [None]:
        flat = View(basemap.points, 2, level).flat(basemap.cells)
        areas = np.abs(np.linalg.det(flat.corners[:, 1:] - flat.corners[:, :1])) / 2
        assert areas.sum() == pytest.approx(1) and not flat.is_folded
        assert np.linalg.norm(np.diff(flat.outline, axis=1), axis=2).sum() == pytest.approx(4)
        assert flat.values(basemap.points.sum(1)) == pytest.approx(flat.xy.sum(1) + (level or 0))


@pytest.mark.parametrize(
    ("cell_type", "on", "inside", "outside", "remark"),
    [
        ("quadrilateral", lambda x: x[0] < 0.51, (0.48, 0.3), (0.52, 0.3), ""),
        ("triangle", lambda x: x[0] < 1e-9, (0, 0.3), (0.04, 0.3), ""),
        ("tetrahedron", lambda x: x[[0, 2]].max(0) < 0.3, (0.2, 0.3), (0.27, 0.3), " at z = 0.125"),
        ("tetrahedron", lambda x: x[0] % 1 < 1e-9, (0, 0.3), (0.04, 0.3), " at z = 0.5"),
        (
            "hexahedron",
            lambda x: x[0] + (x[1] > 0.6) < 1e-9,
            (0.48, 0.3),
            (0.52, 0.3),
            ", seen along x",
        ),
    ],
)
def test_a_control_has_colour_only_where_it_acts(cell_type, on, inside, outside, remark):
    basemap = basemap_of(unit(cell_type), on=on)
    figure = MapPlotter(basemap).figure([Panel("z", np.ones(len(basemap.points)), of_control=True)])
    assert are_coloured(figure, [inside, outside, (0.9, 0.9)]) == [True, False, False]
    assert figure.axes[0].get_title() == f"z{remark}"


def test_on_a_line_a_control_has_a_gap_where_it_does_not_act():
    domain, field = lo.Domain.unit("interval", 8), lo.ModeField([0.5])
    problem = lo.Problem(domain, field, beta=1.0, target=1.0, on=lambda x: abs(x[0] - 0.5) > 0.2)
    quantities = {"u": lo.Quantity("state"), "z": lo.Quantity("control")}
    figure = problem.plot(lo.optimise(problem, quantities, lo.SparseQuadrature(max_solves=9)))
    state, _, *controls = (axes.lines[0].get_xdata() for axes in figure.axes)
    assert np.unique(state) == pytest.approx(np.linspace(0, 1, 9)) and len(controls) == 3
    for x in controls:
        assert np.unique(x[:4]).tolist() == [0, 0.125, 0.25] and np.isnan(x[4]) and x[5] == 0.75


@pytest.mark.parametrize(
    ("values", "ticks"),
    [
        ([-1e-17, 0.5], [f"{0.05 * i:.2f}" for i in range(11)]),
        ([100.0002, 100.0011], [f"100.{i:04}" for i in range(2, 12)]),
        ([1e-20, 9e-20], [f"{i}e\N{MINUS SIGN}20" for i in range(1, 10)]),
        ([1500, 1500 + 1e-11], ["1,500"]),
        ([0, 0], ["0"]),
    ],
)
def test_levels_are_round_and_written_in_full(values, ticks):
    assert list(ColourScale.of(Panel(""), np.array(values, dtype=float)).ticks.values()) == ticks


def test_contours_lie_at_their_levels_and_noise_has_none():
    basemap = basemap_of(lo.Domain.unit("square", 24))
    noise = np.random.default_rng(0).normal(0, 1e-17, len(basemap.points))
    figure = MapPlotter(basemap).figure([Panel("x", 100 + basemap.points[:, 0]), Panel("0", noise)])
    labels = {text.get_text(): text.get_position()[0] for text in figure.axes[0].texts}
    assert labels == pytest.approx({f"100.{i}": i / 10 for i in range(1, 10)}, abs=1e-4)
    assert not figure.axes[1].texts and not legend(figure)


@pytest.mark.parametrize(
    ("sides", "origin", "x", "y"),
    [
        ((2000, 1000, 0), UTM, "612,500", "3,581,500"),
        ((300, 2000, 0), UTM, "612,000", "3,582,000"),
        ((2e-6, 1e-6, 0), 0, "1e\N{MINUS SIGN}6", "1e\N{MINUS SIGN}6"),
    ],
)
def test_coordinates_are_in_full_on_a_panel_of_the_sites_shape(sides, origin, x, y):
    square = basemap_of(unit("triangle"))
    site = replace(square, points=origin + sides * square.points)
    figure = MapPlotter(site).figure([Panel("head: mean", 100 + square.points[:, 0])])
    assert_legible(figure)
    (axes,) = figure.axes
    assert x in [text.get_text() for text in axes.get_xticklabels()]
    assert y in [text.get_text() for text in axes.get_yticklabels()]
    assert axes.get_aspect() == 1 and axes.get_position().size.prod() > 0.25


def test_groups_and_the_boreholes_inside_are_shown():
    domain = lo.Domain.read(ROOT / "meshes/aquifer.msh")
    holes = {"x": [0.3, 50], "y": [0.9, 0.5], "kappa": [0, 1]}
    field = lo.MaternField(std=1, length=2, smoothness=2.5, terms=3, data=holes)
    problem = lo.Problem(domain, field)
    figure = problem.plot(problem.sample(1))
    assert_legible(figure)
    (axes,) = figure.axes
    assert {"site", "wells", "ground"} <= set(texts(axes))
    assert sorted(legend(figure)) == ["borehole", "lake", "river"]
    assert axes.lines[0].get_xydata().tolist() == [[0.3, 0.9]] and axes.get_xlim()[1] < 2.1


def test_a_crowd_of_groups_and_wells_stays_legible():
    square = basemap_of(lo.Domain.unit("square", 5))
    groups = [MapGroup(f"zone {i}", cell[None]) for i, cell in enumerate(square.cells)]
    places = np.random.default_rng(0).random((40, 3))
    wells = [Mark("well", at, f"$well^{i}^$", "-1,000") for i, at in enumerate(places)]
    figure = MapPlotter(replace(square, cell_groups=groups, marks=wells)).figure([Panel("plan")])
    assert_legible(figure)
    assert len(texts(figure.axes[0])) > 20
    assert all(text.startswith("$well") for text in texts(figure.axes[0]))


def test_a_thin_solid_gets_an_exaggerated_section_on_the_plans_scale():
    cube = basemap_of(unit("tetrahedron"))
    well = Mark("well", UTM + np.array([500, 300, 10]), "farm")
    aquifer = replace(cube, points=UTM + (2000, 1000, 40) * cube.points, marks=[well])
    plan, section = MapPlotter(aquifer).figure([Panel("u", cube.points[:, 1] ** 2)]).axes
    assert (plan.get_title(), section.get_title()) == ("u at z = 20", "u at y = 3,581,500")
    assert section.get_aspect() == 20 and "20" in section.get_ylabel()
    assert plan.collections[0].get_clim() == section.collections[0].get_clim() == (0, 1)
    assert section.lines[0].get_xydata().tolist() == [[612_500, 10]]


def test_wells_that_crowd_together_are_named_in_a_close_up():
    places = 0.5 + 0.01 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
    wells = [Mark("well", at, f"Q{i}", "5", is_focus=True) for i, at in enumerate(places)]
    wells.append(Mark("well", np.array([0.1, 0.1, 0]), "farm"))
    figure = MapPlotter(replace(basemap_of(unit("triangle")), marks=wells)).figure([Panel("plan")])
    assert_legible(figure)
    overview, close_up = figure.axes
    assert (texts(overview), texts(close_up)) == (["farm"], [f"Q{i}\n5" for i in range(4)])
    assert np.ptp(close_up.get_xlim()) < 0.02


def test_a_probability_has_one_panel_on_a_fixed_scale_with_the_wells_on_it():
    wells = {"farm": lo.Well(at=[0.3, 0.6], rate=-1.0)}
    problem = lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([1.0]), wells=wells)
    dry = {"head": lo.Quantity("state", below=-0.5)}
    result = lo.expectation(problem, dry, lo.MonteCarlo(max_solves=64))
    (axes,) = problem.plot(result).axes
    assert axes.get_title() == "head: probability below -0.5"
    assert result.mean.max() < 0.9 and axes.collections[0].get_clim() == (0, 1)
    assert {"farm", "5%"} <= set(texts(axes))
    assert axes.lines[0].get_xydata().tolist() == [[0.3, 0.6]]


def test_shared_wells_get_a_site_plan_and_no_picture_of_steps():
    wells = {name: lo.Well(at=[x, 0.5], upper=0) for name, x in [("near", 0.25), ("far", 0.875)]}
    limits = {"pit": lo.Limit([0.25, 0.75], upper=-1), "edge": lo.Limit([0.5, 0.125], upper=1)}
    problem = lo.Problem(lo.Domain.unit("square", 8), lo.ModeField([]), wells=wells)
    pumped, method = {"z": lo.Quantity("control", integral=True)}, lo.SparseQuadrature()
    result = lo.optimise(problem, pumped, method, limits=limits)
    (plan,) = problem.plot(result).axes
    assert {line.get_gid(): line.get_xydata().tolist() for line in plan.lines} == {
        "well": [[0.25, 0.5]],
        "idle well": [[0.875, 0.5]],
        "binding limit": [[0.25, 0.75]],
        "limit": [[0.5, 0.125]],
    }
    notes = dict(text.replace("\N{MINUS SIGN}", "-").split("\n") for text in texts(plan))
    assert float(notes["near"]) == pytest.approx(result.optimisation.rates["near"], rel=1e-3)
    assert (notes["far"], notes["pit"]) == ("0", "\N{LESS-THAN OR EQUAL TO} -1")
    assert [axes.get_title() for axes in result.plot().axes] == ["z"]
