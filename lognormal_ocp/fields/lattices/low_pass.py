"""As much of a rough field as a mesh can use.

At a cell's points, scales far below its size are mere noise, which differs from mesh to mesh and
so inflates the corrections of a multilevel run. They are faded as an average over the cell would
fade them. Each finer mesh gets more of them, so the limit is that of the whole field.
"""

from dataclasses import replace

import numpy as np

from lognormal_ocp.fields.expansion import Expansion, Remainder
from lognormal_ocp.fields.frame import shortest_edges
from lognormal_ocp.fields.kriging.conditioning import KrigedRemainder
from lognormal_ocp.fields.lattices.lattice import bell_scale
from lognormal_ocp.fields.lattices.lattice_sum import LatticeRemainder
from lognormal_ocp.mesh.domain import Domain


def low_pass_filtered(field: Expansion, domain: Domain, degree: int) -> Expansion:
    """For a whole Matern field. Its modes and its measurements stay as they are."""
    assert field.remainder
    return replace(field, remainder=_blurred(field.remainder, domain, degree))


def _blurred(rest: Remainder, domain: Domain, degree: int) -> Remainder:
    if isinstance(rest, KrigedRemainder):
        return replace(rest, remainder=_blurred(rest.remainder, domain, degree))
    assert isinstance(rest, LatticeRemainder)
    spacing = _typical_edge(domain, rest) / degree
    scales = np.array([bell_scale(each.taps) / each.density for each in rest.lattices])
    return rest.times(1 / (1 + (spacing / scales) ** 2 / 12))


def _typical_edge(domain: Domain, rest: LatticeRemainder) -> float:
    """The geometric mean of each cell's shortest, in the field's coordinates."""
    mesh = domain.mesh
    owned = mesh.topology.index_map(domain.dimension).size_local
    edges = shortest_edges(domain, rest.coordinates(mesh.geometry.x.T))[:owned]
    return float(np.exp(mesh.comm.allreduce(np.log(edges).sum()) / domain.cells))
