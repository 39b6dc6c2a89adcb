"""What the demos share: their two options, their output, and the paper's problem."""

import argparse
import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import lognormal_ocp as lo

MESHES = Path(__file__).parents[1] / "meshes"

parser = argparse.ArgumentParser()
parser.add_argument("-o", "--output", type=Path, default=Path("out/demos"))
parser.add_argument("--small", action="store_true", help="a quick run, with few solves")
options = parser.parse_args()
options.output.mkdir(parents=True, exist_ok=True)
name = Path(sys.argv[0]).stem


def finish(figure, numbers):
    """Saves the picture and prints the numbers, on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(options.output / f"{name}.png", dpi=100)
        print(json.dumps(numbers, indent=1))


def plot_fields(problem, result):
    """Writes the result's fields for ParaView, and draws each one's mean and standard deviation."""
    problem.write(options.output / f"{name}.vtu", result)
    return problem.plot(result)


def paper_problem(decay):
    """Returns the paper's problem on (0, 1), where kappa = sum_j y_j j^-decay sin(pi j x) / 2.

    The target u_d is the state at y = 0 for the control z = sin(pi x).
    """
    return lo.Problem(
        lo.Domain.unit("interval", 1024),
        lo.SineField(decay=decay, amplitude=0.5, terms=1025),
        beta=1e-4,
        target_from_control=lambda x: np.sin(np.pi * x[0]),
    )


def rate(counts, errors, start):
    """Returns the s of the least-squares fit errors ~ counts^-s, at even steps of log(counts)."""
    at = np.unique(np.searchsorted(counts, np.geomspace(start, 0.999 * counts[-1], 60)))
    return round(-np.polyfit(np.log(counts[at]), np.log(errors[at]), 1)[0], 2)
