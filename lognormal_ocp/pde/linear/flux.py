"""The net flow into the domain through a group, for `Quantity("flux", through=...)`.

On a group with inflow or leakage, it is the integral of that Robin term. On a Dirichlet group it is
the residual K u - (right side) of the discrete equations there, which is known as the consistent
flux. So all flows, sources and wells add up to zero on any mesh, but for the solver's error.
A leakage so strong that it acts like a Dirichlet condition needs `stiff_leakage.py`.
"""

import numpy as np

from lognormal_ocp.errors import InputError
from lognormal_ocp.integrand import Array, ratio
from lognormal_ocp.mesh.groups import Region, Where
from lognormal_ocp.pde.data.robin import intersection
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.linear import stiff_leakage
from lognormal_ocp.pde.linear.optimality import Matrices
from lognormal_ocp.pde.model import Reader, Solved


def flux_through(d: Discretisation, matrices: Matrices, key: str, through: Where) -> Reader:
    """Returns the reader of the flux through a group, for the quantity named `key`.

    A function of x may select cells although the user meant their facets. So for a function, the
    lower dimensions are tried in turn.
    """
    groups, dims = d.space.domain.regions, range(d.space.dimension, -1, -1)
    highest = groups.find(key, through, dims, inside=True).dim
    for dim in range(highest, -1, -1) if callable(through) else [highest]:
        if reader := _flux_reader(d, matrices, groups.find(key, through, [dim], inside=True)):
            return reader
    raise InputError(f"{key}: this group is not in dirichlet, and has neither inflow nor leakage")


def _flux_reader(d: Discretisation, matrices: Matrices, region: Region) -> Reader | None:
    """Returns the reader of the flux through a region, or None if nothing can flow through it."""
    space, regions = d.space, d.space.domain.regions
    # Each Robin term is paired with its part in the region, if any rank has such a part.
    overlaps = [(term, intersection(region, term.region)) for term in d.robin_terms]
    overlaps = [(term, part) for term, part in overlaps if regions.count(part.entities)]
    weights = _dirichlet_shares(d, region)
    if not (overlaps or space.on_any_rank(weights.any())):
        return None
    # Each of these readers gives this rank's part of one term of the flux.
    local_terms: list[Reader] = []
    if space.on_any_rank((is_stiff := stiff_leakage.stiff_dofs(d, matrices)).any()):
        leakage = stiff_leakage.StiffLeakage(d, region, weights, is_stiff)
        local_terms.append(leakage.integrals())
        weights, matrices = leakage.weights, stiff_leakage.matrices_without_leakage(d, matrices)
        overlaps = [(term, part) for term, part in overlaps if term.conductance is None]
    # Each flow is a pair (b, c), for an inflow of b - c . u.
    flows = [term.inflow_through(part) for term, part in overlaps]
    constant = sum(inflow for inflow, _ in flows)
    local_terms.append(_leakage_outflow(sum((c for _, c in flows), np.zeros(space.size))))
    if space.on_any_rank(weights.any()):
        local_terms.append(_weighted_residual(d, matrices, weights))

    def flux(solved: Solved) -> Array:
        local = np.sum([term(solved) for term in local_terms], axis=0)
        return space.sum(local) + solved.data_share * constant

    return flux


def _leakage_outflow(conductances: Array) -> Reader:
    """Returns the reader of this rank's part of -c . u, for the dual vector c of a conductance."""
    dofs = np.flatnonzero(conductances)
    return lambda solved: -(solved.state[:, dofs] * conductances[dofs]).sum(axis=1)


def _dirichlet_shares(d: Discretisation, region: Region) -> Array:
    """Returns a local array of the region's share in the residual at each Dirichlet mesh node.

    Where Dirichlet groups meet, they share the residual by their numbers of facets there.
    """
    in_region, in_all = np.zeros((2, d.space.size))
    for dim in sorted({group.dim for group in d.dirichlet.regions}):
        entities = [group.entities for group in d.dirichlet.regions if group.dim == dim]
        union = Region(dim, np.unique(np.concatenate(entities)))
        in_region += d.space.incidence(intersection(union, region))
        in_all += d.space.incidence(union)
    return ratio(in_region, in_all)


def _weighted_residual(d: Discretisation, matrices: Matrices, w: Array) -> Reader:
    """Returns the reader of this rank's part of w . (K u - right side), for a local array w."""
    # The pattern has the row and the column of each entry of K. Only rows with a weight are needed.
    pattern = matrices.stiffness.pattern
    entries = np.flatnonzero(w[pattern.rows])
    entry_weights, columns = w[pattern.rows[entries]], pattern.columns[entries]
    K = matrices.stiffness.selected_values(entries)
    rate_weights, control_weights = d.wells.loads @ w, d.masses.control @ w
    control_dofs = np.flatnonzero(control_weights)
    source = (d.masses.domain @ w) @ d.source.values
    data = source + w @ d.wells.fixed + np.sum(w * matrices.forcing)

    def residual(solved: Solved) -> Array:
        wells = (solved.rates * rate_weights).sum(axis=1)
        control = (solved.control[:, control_dofs] * control_weights[control_dofs]).sum(axis=1)
        outflow = (solved.state[:, columns] * K(solved.k).T * entry_weights).sum(axis=1)
        return np.asarray(outflow - solved.data_share * data - wells - control)

    return residual
