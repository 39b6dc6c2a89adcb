"""The flux where a conductance c is so large that c (head - u) is lost to rounding.

Let R(u) be the residual of the state's equations without their leakage. At each free node, R(u) is
what leaks in there. So for any function w that vanishes where the state is held, the inflow through
a part P of the leaking groups is

    w . R(u)  +  the sum over the groups of the integral of c (head - u) (1_P - w).

w is chosen so that the integrals do not depend on u at the *stiff* nodes, where c dominates the
equation. It is 1 there for a whole group that meets no other. At held nodes, w may be the share of
their residual that is wanted, which gives the flux through a held group in the same way.
"""

from collections.abc import Callable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.pde.data.robin import RobinTerm, cells_at, common
from lognormal_ocp.pde.description import Form
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.forms import Forms, diffusion
from lognormal_ocp.pde.linear.optimality import Matrices
from lognormal_ocp.pde.model import Solved

STIFF = 1e4
"""A stiff node's leakage is this many times the rest of its diagonal. Below it, little cancels."""
SAME_HEAD = 1e-13
"""Heads that differ by this share are one head, which rounding has evaluated differently."""


def stiff_nodes(d: Discretisation, matrices: Matrices) -> Flags:
    """Judged in the mean field. The ranks agree on the nodes that they share."""
    space, none = d.space, np.zeros(d.space.size, dtype=bool)
    if not space.flagged([d.leakage.any()]):
        return none
    stiffness, k = matrices.stiffness, matrices.k_mean[None]
    diagonal = space.accumulate(stiffness.some_values(stiffness.pattern.diagonal)(k)[:, 0])
    # Around a stiff node some row sum exceeds the diagonal, so most problems need no more forms.
    if not space.flagged([(space.accumulate(d.leakage.copy()) > 0.9 * diagonal).any()]):
        return none
    leakage = space.accumulate(_leakage_matrix(d).diagonal())
    return np.asarray((leakage > STIFF * np.abs(diagonal - leakage)) & ~d.dirichlet.flags)


def matrices_without_leakage(d: Discretisation, matrices: Matrices) -> Matrices:
    """Those of R. Subtracting the leakage from the model's own would leave only its rounding."""
    user_form = matrices.forms.user_form
    form: Form = (lambda u, v, k: user_form.form) if user_form else diffusion
    inflows = [term for term in d.robin_terms if term.conductance is None]
    return Matrices(Forms(d, form, inflows), matrices.k_mean)


class StiffLeakage:
    """The `weights` w for the flux through a region, and the integrals that go with them."""

    def __init__(
        self, d: Discretisation, region: Region, dirichlet_shares: Array, stiff: Flags
    ) -> None:
        self._discretisation, self._region, self._stiff = d, region, stiff
        self._leaking = [each for each in d.robin_terms if each.conductance is not None]
        self.weights = self._decoupling_weights(dirichlet_shares)

    def integrals(self) -> Callable[[Solved], Array]:
        """This rank's part of them, for each row of a batch."""
        space, held = self._discretisation.space, self._discretisation.dirichlet.flags
        terms = [(np.empty(0, dtype=int), np.empty(0), np.empty(0))]
        for each, factors in self._factors(self.weights):
            counts = (factors != 0) & space.touches(each.region)[space.cell_dofs]
            terms.append((space.cell_dofs[counts], factors[counts], each.heads(space)[counts]))
        nodes, factors, heads = map(np.concatenate, zip(*terms, strict=True))
        is_soft = ~(self._stiff | held)[nodes]
        given = factors[is_soft] @ heads[is_soft]
        slopes = np.bincount(nodes[is_soft], factors[is_soft], space.size)
        soft = np.flatnonzero(slopes)
        # Any values of u serve at the stiff nodes, and the heads themselves cancel exactly.
        known = np.where(held, self._discretisation.dirichlet.values, self._dominant_heads())[nodes]
        gaps = np.where(np.abs(heads - known) > SAME_HEAD * np.abs(heads), heads - known, 0)
        given += factors[~is_soft] @ gaps[~is_soft]
        return lambda solved: solved.data_share * given - solved.state[:, soft] @ slopes[soft]

    def _decoupling_weights(self, dirichlet_shares: Array) -> Array:
        """A guess that is mostly exact is corrected, as c would magnify the rounding of a solve."""
        space, stiff = self._discretisation.space, self._stiff
        inside = np.zeros(space.size, dtype=bool)
        for each in self._leaking:
            inside |= space.touches(common(each.region, self._region))
        guess, defect = dirichlet_shares + (inside & stiff), np.zeros(space.size)
        for _, factors in self._factors(guess):
            defect += np.bincount(space.cell_dofs.ravel(), factors.ravel(), space.size)
        whole_defect, rows = space.to_global(space.accumulate(defect)), space.to_global(stiff) > 0
        correction = np.zeros(space.total)
        if whole_defect[rows].any():
            matrix = space.global_matrix(_leakage_matrix(self._discretisation))[rows][:, rows]
            # Conductances may differ by many orders, which would mislead the pivoting.
            scale = sparse.diags_array(matrix.diagonal() ** -0.5)
            scaled = sparse.csc_array(scale @ matrix @ scale)
            correction[rows] = scale @ spsolve(scaled, scale @ whole_defect[rows])
        return np.asarray(guess + correction[space.numbering])

    def _factors(self, weights: Array) -> Iterator[tuple[RobinTerm, Array]]:
        """For each group, the integrals of c (1_P - w) times each cell's own basis functions."""
        space = self._discretisation.space
        broken = fem.functionspace(space.mesh, ("DG", space.degree))
        function, test = fem.Function(space.V), ufl.TestFunction(broken)
        for each in self._leaking:
            inside = common(each.region, self._region)
            outside = Region(inside.dim, np.setdiff1d(each.region.entities, inside.entities))
            for part, indicator in ((inside, 1), (outside, 0)):
                if space.domain.regions.count(part.entities):
                    function.x.array[:] = indicator - weights
                    measure = space.domain.regions.lone_measure(part)
                    vector = space.vector(each.conductance * function * test * measure)
                    yield each, vector[broken.dofmap.list]

    def _dominant_heads(self) -> Array:
        """At each node, the head of the group that leaks most there; the highest if it jumps."""
        space = self._discretisation.space
        heads, strongest = np.zeros((2, space.size))
        for each in self._leaking:
            strength = space.accumulate(_matrix_of(self._discretisation, each).diagonal())
            own = np.full(space.total, -np.inf)
            cells = cells_at(space, each.region)
            np.maximum.at(own, space.numbering[space.cell_dofs[cells]], each.heads(space)[cells])
            own = np.max(space.comm.allgather(own), axis=0)[space.numbering]
            heads = np.where((strength > strongest) & space.touches(each.region), own, heads)
            strongest = np.maximum(strongest, strength)
        return np.asarray(heads)


def _leakage_matrix(d: Discretisation) -> sparse.csr_array:
    parts = [_matrix_of(d, each) for each in d.robin_terms if each.conductance is not None]
    return sum(parts[1:], parts[0])


def _matrix_of(d: Discretisation, leakage: RobinTerm) -> sparse.csr_array:
    space = d.space
    measure = space.domain.regions.lone_measure(leakage.region)
    return space.matrix(leakage.conductance * space.u * space.v * measure)
