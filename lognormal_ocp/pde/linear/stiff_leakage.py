"""The flux where a leakage's conductance c is so large that c (head - u) is lost to rounding.

`flux.py` turns to this module if any degree of freedom is *stiff*, which means that c dominates its
equation. The method is our own.

Let R(u) be the residual of the state's equations without their leakage. At each free degree of
freedom, R(u) is what leaks in there. So for any function w that vanishes on the Dirichlet boundary,
the inflow through a part P of the leaking groups is

    w . R(u)  +  the sum over the groups of the integral of c (head - u) (1_P - w).

We choose w so that the integrals do not depend on u at the stiff degrees of freedom. It is 1 there
if P is an entire group that meets no other. On the Dirichlet boundary, w may be the share of the
residual that is wanted, which gives the flux through a Dirichlet group in the same way.
"""

from collections.abc import Iterator

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lognormal_ocp.integrand import Array, Flags
from lognormal_ocp.mesh.groups import Region
from lognormal_ocp.pde.data.robin import RobinTerm, cells_at, intersection
from lognormal_ocp.pde.description import Form
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.forms import Forms, diffusion
from lognormal_ocp.pde.linear.optimality import Matrices
from lognormal_ocp.pde.model import Reader

MIN_STIFF_RATIO = 1e4
"""A diagonal entry of K is stiff if its leakage is this many times the rest of it.

Below that ratio, the plain formula loses few digits.
"""
SAME_HEAD_TOLERANCE = 1e-13
"""Heads that differ by less than this share are one head, which was rounded in two ways."""


def stiff_dofs(d: Discretisation, matrices: Matrices) -> Flags:
    """Returns, for each local degree of freedom, whether it is free and stiff at y = 0."""
    space, nowhere = d.space, np.zeros(d.space.size, dtype=bool)
    if not space.on_any_rank(d.leakage.any()):
        return nowhere
    diagonal = matrices.mean_diagonal()
    # Near a stiff entry, some row sum of the leakage exceeds the diagonal of K. The row sums are at
    # hand, so this test spares most problems the compilation of another form.
    # The factor 0.9 leaves a margin.
    if not space.on_any_rank((space.accumulate(d.leakage.copy()) > 0.9 * diagonal).any()):
        return nowhere
    leakage = space.accumulate(_total_leakage_matrix(d).diagonal())
    return np.asarray((leakage > MIN_STIFF_RATIO * np.abs(diagonal - leakage)) & ~d.dirichlet.flags)


def matrices_without_leakage(d: Discretisation, matrices: Matrices) -> Matrices:
    """Returns new matrices for R. Subtracting the leakage from K would leave only rounding."""
    user_form = matrices.forms.user_form
    form: Form = (lambda u, v, k: user_form.form) if user_form else diffusion
    inflows = [term for term in d.robin_terms if term.conductance is None]
    return Matrices(Forms(d, form, inflows), matrices.k_mean)


class StiffLeakage:
    """The `weights` w for the flux through the `region` P, and the integrals that go with them.

    The local array `shares` has the values of w on the Dirichlet boundary, and zero elsewhere.
    `is_stiff` comes from `stiff_dofs`.
    """

    def __init__(self, d: Discretisation, region: Region, shares: Array, is_stiff: Flags) -> None:
        self._d, self._region, self._is_stiff = d, region, is_stiff
        self._leakages = [term for term in d.robin_terms if term.conductance is not None]
        self.weights = self._decoupling_weights(shares)

    def integrals(self) -> Reader:
        """Returns the reader of this rank's part of the integrals of c (head - u) (1_P - w)."""
        space, dirichlet = self._d.space, self._d.dirichlet
        # Their sum is that of factor (head - u[dof]) over the degrees of freedom of each cell.
        parts = [(np.empty(0, dtype=int), np.empty(0), np.empty(0))]
        for term, factors in self._cell_factors(self.weights):
            is_used = (factors != 0) & space.touches(term.region)[space.cell_dofs]
            parts.append((space.cell_dofs[is_used], factors[is_used], term.heads()[is_used]))
        dofs, factors, heads = map(np.concatenate, zip(*parts, strict=True))
        # The computed u is needed only at the soft degrees of freedom: free, but not stiff.
        is_soft = ~(self._is_stiff | dirichlet.flags)[dofs]
        constant = factors[is_soft] @ heads[is_soft]
        slopes = np.bincount(dofs[is_soft], factors[is_soft], space.size)
        soft = np.flatnonzero(slopes)
        # Any u will do at the stiff ones. We take the heads there, which then cancel exactly.
        u = np.where(dirichlet.flags, dirichlet.values, self._dominant_heads())[dofs]
        gaps = np.where(np.abs(heads - u) > SAME_HEAD_TOLERANCE * np.abs(heads), heads - u, 0)
        constant += factors[~is_soft] @ gaps[~is_soft]
        return lambda solved: solved.data_share * constant - solved.state[:, soft] @ slopes[soft]

    def _decoupling_weights(self, shares: Array) -> Array:
        """Returns w such that c (1_P - w) is orthogonal to the stiff basis functions.

        The guess w = 1_P is exact except where groups meet. We solve only for its correction,
        since c would magnify the rounding errors of a solve for all of w.
        """
        space = self._d.space
        is_inside = np.zeros(space.size, dtype=bool)
        for term in self._leakages:
            is_inside |= space.touches(intersection(term.region, self._region))
        guess, local_defect = shares + (is_inside & self._is_stiff), np.zeros(space.size)
        for _, factors in self._cell_factors(guess):
            local_defect += np.bincount(space.cell_dofs.ravel(), factors.ravel(), space.size)
        stiff = space.to_global(self._is_stiff) > 0
        defect = space.to_global(space.accumulate(local_defect))[stiff]
        correction = np.zeros(space.total)
        if defect.any():
            matrix = space.global_matrix(_total_leakage_matrix(self._d))[stiff][:, stiff]
            # Conductances may differ by many orders, which would mislead the pivoting.
            scale = sparse.diags_array(matrix.diagonal() ** -0.5)
            scaled_matrix = sparse.csc_array(scale @ matrix @ scale)
            correction[stiff] = scale @ spsolve(scaled_matrix, scale @ defect)
        return np.asarray(guess + correction[space.numbering])

    def _cell_factors(self, w: Array) -> Iterator[tuple[RobinTerm, Array]]:
        """Yields each leakage with the integrals of c (1_P - w) times each cell's basis functions.

        These have the shape (cells, dofs per cell). A leakage comes twice if it lies partly in P.
        """
        space, regions = self._d.space, self._d.space.domain.regions
        broken = fem.functionspace(space.mesh, ("DG", space.degree))
        difference, test = fem.Function(space.V), ufl.TestFunction(broken)
        for term in self._leakages:
            inside = intersection(term.region, self._region)
            outside = Region(inside.dim, np.setdiff1d(term.region.entities, inside.entities))
            for part, indicator in ((inside, 1), (outside, 0)):
                if regions.count(part.entities):
                    difference.x.array[:] = indicator - w
                    form = term.conductance * difference * test * regions.lone_measure(part)
                    yield term, space.vector(form)[broken.dofmap.list]

    def _dominant_heads(self) -> Array:
        """Returns, at each local degree of freedom, the head of the group that leaks most there.

        Where that head jumps between cells, the highest value counts.
        """
        space = self._d.space
        heads, strongest = np.zeros((2, space.size))
        for term in self._leakages:
            strength = space.accumulate(_leakage_matrix(term).diagonal())
            cells = cells_at(space, term.region)
            highest = space.max_at_dofs(space.cell_dofs[cells], term.heads()[cells])
            heads = np.where((strength > strongest) & space.touches(term.region), highest, heads)
            strongest = np.maximum(strongest, strength)
        return np.asarray(heads)


def _total_leakage_matrix(d: Discretisation) -> sparse.csr_array:
    matrices = [_leakage_matrix(term) for term in d.robin_terms if term.conductance is not None]
    return sum(matrices[1:], matrices[0])


def _leakage_matrix(term: RobinTerm) -> sparse.csr_array:
    """Assembles this rank's part of the matrix of (c u, v) on the term's region."""
    space, measure = term.space, term.space.domain.regions.lone_measure(term.region)
    return space.matrix(term.conductance * space.u * space.v * measure)
