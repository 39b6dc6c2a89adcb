"""A low-pass filter that gives a solver only those scales of a rough field that its mesh can use.

Scales far below the cell size look like noise at a cell's quadrature points. That noise differs
from mesh to mesh, and so inflates the corrections of a multilevel run. An untruncated Matern field
is a sum of lattice fields with one length scale each (see `scales.py`). The filter multiplies each
by

    1 / (1 + (h / scale)^2 / 12),

where h is the typical edge length divided by the degree of the elements. This is our own heuristic,
which imitates an average over a cell: h^2 / 12 is the variance of a uniform point on an edge. The
factors tend to 1 under refinement, so the limit is that of the unfiltered field.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from lognormal_ocp.fields.expansion import Expansion, FilterableRemainder
from lognormal_ocp.fields.frame import shortest_edges
from lognormal_ocp.fields.lattices.lattice import Lattice
from lognormal_ocp.integrand import Array
from lognormal_ocp.mesh.domain import Domain


def low_pass_filtered(field: Expansion, domain: Domain, degree: int) -> Expansion:
    """Returns an untruncated Matern field, filtered for elements of this degree on this mesh.

    Only the remainder, the part that the modes leave out, is filtered. The modes and the kriging
    weights stay as they are. All ranks that share the mesh call this together.
    """
    remainder = cast(FilterableRemainder, field.remainder)
    return replace(field, remainder=remainder.low_pass_filtered(domain, degree))


def damped(lattices: Sequence[Lattice], domain: Domain, degree: int, x: Array) -> list[Lattice]:
    """Returns the lattice fields, each times its factor of the filter.

    `x` holds this rank's geometry nodes in the lattices' coordinates, in the shape (dim, n).
    """
    # Ghost cells come after the owned ones, and are counted by the ranks that own them.
    owned = domain.mesh.topology.index_map(domain.dimension).size_local
    # The typical edge length is the geometric mean of the shortest edges of all cells.
    log_sum = domain.mesh.comm.allreduce(np.log(shortest_edges(domain, x)[:owned]).sum())
    spacing = float(np.exp(log_sum / domain.cells)) / degree
    scales = np.array([lattice.scale for lattice in lattices])
    factors = 1 / (1 + (spacing / scales) ** 2 / 12)
    return [lattice.times(factor) for lattice, factor in zip(lattices, factors, strict=True)]
