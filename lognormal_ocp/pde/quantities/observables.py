"""Observables: how each quantity is read off a batch of solves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal

import numpy as np
import ufl
from scipy import sparse

from lognormal_ocp.fields.values import FieldValues
from lognormal_ocp.integrand import Array, Output, generic_node
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.mesh.scattered import sites_at
from lognormal_ocp.pde.data.jumps import jumps
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.model import Reader, Solved
from lognormal_ocp.pde.quantities.solution import Definition
from lognormal_ocp.pde.sketch import SKETCH
from lognormal_ocp.pde.user_form import UserForm

type Basis = Literal["kappa", "state", "rates", "cost"]


@dataclass(frozen=True)
class Observable:
    output: Output
    read: Reader
    description: str
    """Stores recognise the quantity by this, so it must not change."""
    definition: Definition | UserForm | None = None
    """If it is the user's own."""
    rests_on: Basis | None = None
    """For a number that is affine in one of the first three, or is the cost."""


def field_observable(d: Discretisation, name: str, local: Reader) -> tuple[Output, Reader]:
    return field_output(d, name), lambda solved: d.space.to_global(local(solved))


def field_output(d: Discretisation, name: str) -> Output:
    space, mass = d.space, d.masses.domain
    return Output(name, (space.total,), SKETCH, cache(lambda: space.global_matrix(mass)))


def is_pinned(d: Discretisation, kappa: Reader) -> bool:
    """As at an exact measurement. kappa is linear in y, so one node with all modes tells."""
    nodes = sparse.vstack([d.origin, generic_node(d.dim)], "csr")
    mean, other = kappa(Solved(d, nodes, d.actuators.zero, np.empty((2, 0)))).ravel()
    return bool(abs(other - mean) <= 1e-9 * d.expansion.sizes.max())


def kappa_jumps(d: Discretisation) -> bool:
    """In its mean or its first modes. A smooth one keeps the nodal integral of stored runs."""
    field = d.expansion
    parts = [field.bound_mean, *map(field.mode, range(min(field.terms, 16)))]
    return any(jumps(d.space, "field", each) for each in parts)


def linear_functional(d: Discretisation, of: str, weights: Array) -> Reader:
    used = np.flatnonzero(weights)
    factors = weights[used]  # a probe must not keep an array of the mesh's size
    return lambda solved: d.space.sum((getattr(solved, of)[:, used] * factors).sum(1))


def point_value(d: Discretisation, key: str, of: str, at: Sequence[float]) -> Reader:
    points = d.points
    point = points.place(key, at)
    if of == "kappa":
        return _kappa_at(d, point)
    if of == "control" and d.actuators.region is not None:
        return linear_functional(d, of, _control_weights(d, d.actuators.region, point))
    if of == "state":
        points.probes[key.removesuffix(".at")] = point
        d.wells.warn_if_at_well(key.removesuffix(".at"), points.in_own_cell(point))
    return linear_functional(d, of, points.weights(point))


def _kappa_at(d: Discretisation, point: Array) -> Reader:
    """It is exact, but for modes in UFL. Those are interpolated between the nodes."""
    space, weights = d.space, d.points.in_own_cell(point)
    nodal, used = space.sites.of_ufl, np.flatnonzero(weights)
    factors, sites = weights[used], sites_at(space.mesh, point[:, None])
    sites = replace(sites, of_ufl=lambda data: space.sum(nodal(data)[None, used] @ factors))
    kappa = FieldValues(d.expansion, sites)
    return lambda solved: kappa(solved.nodes)


def _control_weights(d: Discretisation, region: Region, point: Array) -> Array:
    """The control ends with its region, so no node outside may have a weight."""
    space = d.space
    if region.dim == space.dimension:
        return d.points.weights(point, region.entities)

    def reach_outside(weights: Array) -> bool:
        return bool(space.comm.allreduce(np.abs(weights[~d.actuators.acts]).sum()) > 1e-6)

    if reach_outside(plain := d.points.in_own_cell(point)):
        return np.zeros_like(plain)
    return plain if reach_outside(weights := d.points.weights(point)) else weights


def state_and_adjoint(d: Discretisation, name: str) -> tuple[Output, Reader]:
    space = d.space
    form = ufl.inner(ufl.grad(space.u), ufl.grad(space.v)) * ufl.dx
    laplace = space.global_matrix(space.matrix(form))
    gram = sparse.block_diag([d.actuators.beta * laplace, laplace], format="csr")
    output = Output(name, (2, space.total), SKETCH, lambda: gram)
    return output, lambda solved: space.to_global(np.stack([solved.state, solved.adjoint], axis=1))
