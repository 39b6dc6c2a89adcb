"""The multilevel method: its time against its total error, beside one mesh and beside QMCPy."""

from importlib.util import find_spec

import numpy as np
from matplotlib.figure import Figure

import lognormal_ocp as lo
from benchmarks.common import DOCS, command, geometric_mean, table, timed
from benchmarks.continuous import CASES
from benchmarks.single import SingleMesh, on_log_scales
from benchmarks.textbook import Loop

ROUNDS = 3
TOLERANCES = {
    "square": [1e-3, 1e-4, 1e-5, 1e-6, 1e-7],
    "flow_cell": [1.2e-2, 6e-3, 3e-3, 1.5e-3, 1e-3],
}
TARGETS = {"square": "100; aim 25", "flow_cell": "400; aim 100", "paper": "none"}
OURS = "multilevel, degree {}"
SINGLE = "best single mesh, degree {}"


def run(case, tolerance=None, *more):
    """Returns the result, and the seconds from reading the case to the statistics."""

    def from_case():
        job = case.job(tolerance, *more)
        return lo.expectation(job.problem, job.quantities, job.method)

    return timed(from_case)


def textbook_seconds(loop):
    return timed(lambda: [loop.solve({0: y}) for y in np.linspace(-1, 1, 5)])[1] / 5


def in_textbook_solves():
    loop, rows = Loop("square", 128), []
    for name, case in CASES.items():
        result, _ = run(case)  # This first run fills the caches.
        rounds = [
            (textbook_seconds(loop), run(case)[1], timed(command, case.settings())[1])
            for _ in range(ROUNDS)
        ]
        unit, inside, outside = np.median(rounds, axis=0)
        shares = [abs(result[n].mean - limit) / result[n].error for n, limit in case.limits.items()]
        solves = ", ".join(str(level["solves"]) for level in result.levels)
        figures = f"{max(shares):.2f}", solves, f"{inside:.1f} s", f"**{inside / unit:.0f}**"
        rows.append([name, f"{case.tolerance:g}", result.stopped, *figures])
        rows[-1] += [f"**{outside / unit:.0f}**", TARGETS[name]]
    header = ["case", "tolerance", "stopped at", "true error / `error`", "solves by level", "time"]
    return table([*header, "in textbook solves", "as a command", "target"], rows)


def our_curve(name, degree):
    """Returns rows of a tolerance, its seconds, and False, as these seconds are not computed."""
    settings, points = f"mesh.degree={degree}", []
    run(CASES[name], 1e-1, settings)
    for tolerance in TOLERANCES[name]:
        seeds = range(ROUNDS if tolerance >= CASES[name].tolerance else 1)
        runs = [run(CASES[name], tolerance, settings, f"method.seed={seed}") for seed in seeds]
        assert all(result.stopped == "tolerance" for result, _ in runs)
        points.append((tolerance, geometric_mean([seconds for _, seconds in runs]), False))
    return points


def curves(name):
    """Returns such rows for each method, and notes on the best single meshes."""
    by_method, notes = {}, {}
    for degree in (1, 2):
        by_method[OURS.format(degree)] = our_curve(name, degree)
        single = SingleMesh(CASES[name], degree)
        by_method[SINGLE.format(degree)] = [(e, single.best(e)[0], True) for e in TOLERANCES[name]]
        _, cells, nodes = single.best(CASES[name].tolerance)
        notes[SINGLE.format(degree)] = f" ({cells:.0f} cells a side, {nodes:,.0f} nodes)"
    if find_spec("qmcpy"):
        from benchmarks import multilevel_peer

        for method in ("mlmc", "mlqmc"):
            by_method[f"QMCPy, {method.upper()}"] = multilevel_peer.curve(name, method)
    return by_method, notes


def comparison(name, by_method, notes):
    """Yields rows at the case's own tolerance. The growth is fitted to the three least errors."""
    tolerance, ours = CASES[name].tolerance, None
    for method, points in by_method.items():
        errors, seconds, is_computed = np.transpose(sorted(points, reverse=True))
        time = on_log_scales(1 / tolerance, 1 / errors, seconds)
        ours = ours or time
        is_measured = errors[is_computed == 0].min(initial=np.inf) <= tolerance
        power = -np.polyfit(np.log(errors[-3:]), np.log(seconds[-3:]), 1)[0]
        shown = f"{float(f'{time:.2g}'):,g} s" + " (computed)" * (not is_measured)
        yield [
            name,
            method + notes.get(method, ""),
            shown,
            f"{float(f'{time / ours:.2g}'):,g}",
            f"{power:.2f}",
        ]


def plot(by_case):
    figure = Figure((12, 4.8), layout="constrained")
    for axes, (name, by_method) in zip(figure.subplots(1, 2), by_case.items(), strict=True):
        for number, (method, points) in enumerate(by_method.items()):
            errors, seconds, is_computed = np.transpose(sorted(points))
            style = {"color": f"C{number}", "linewidth": 2.5 if number == 0 else 1.2}
            axes.loglog(
                errors, seconds, "--" if "degree 2" in method else "-", label=method, **style
            )
            faces = np.where(is_computed, "white", style["color"])
            axes.scatter(errors, seconds, 22, faces, edgecolors=style["color"], zorder=3)
        axes.set(title=name.replace("_", " "), xlabel="total relative error")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.supylabel("seconds; hollow points are computed")
    figure.savefig(DOCS / "figures/total.png", dpi=100)


def blocks():
    yield "total cases", in_textbook_solves()
    measured = {name: curves(name) for name in TOLERANCES}
    plot({name: by_method for name, (by_method, _) in measured.items()})
    rows = [row for name in measured for row in comparison(name, *measured[name])]
    yield (
        "total peers",
        table(["case", "method", "time", "times ours", "grows with the power"], rows),
    )
