"""The largest eigenpairs A v = lambda v of a symmetric positive semidefinite operator A.

`decomposition.py` calls this for the Karhunen-Loeve modes. The method is block Lanczos (Golub and
Underwood, 1977) with thick restarts (Wu and Simon, "Thick-restart Lanczos method for large
symmetric eigenvalue problems", 2000). It repeats three steps:

    1. Extend a Krylov basis by blocks of vectors; see `krylov.py`.
    2. Compute the Ritz pairs (theta, v), and stop if |A v - theta v| is small for all wanted ones.
    3. If the basis is full, keep only the leading Ritz vectors, and lock the converged ones.

With blocks, orthogonalisation is a product of matrices, which runs many times as fast as ARPACK's
products with single vectors.
"""

from collections.abc import Callable

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.fields.karhunen_loeve import krylov
from lognormal_ocp.integrand import Array

RITZ_TOLERANCE = 1e-12
"""A Ritz pair has converged if its residual is below this share of its own eigenvalue, plus the
rounding error of the largest eigenvalue.
"""
MAX_CONVERGENCE_CHECKS = 20_000
"""The method gives up after this many Rayleigh-Ritz steps. It only prevents an endless loop."""


def basis_shape(max_pairs: int, size: int) -> tuple[int, int]:
    """Returns the number of vectors in a block and in the full basis.

    `max_pairs` bounds the number of wanted eigenpairs, and `size` is the length of a vector.
    """
    # A block must be at least as large as an eigenvalue's multiplicity, which is 3 on a cube.
    block = 4 if max_pairs < 100 else 8 if max_pairs < 600 else 16
    return block, min(int(1.75 * max_pairs) + 12 * block, size)


def leading_eigenpairs(
    operator: krylov.BlockOperator,
    size: int,
    max_pairs: int,
    wanted: Callable[[Array], int],
    negligible: Callable[[Array], float],
    report: Callable[[float], None],
) -> tuple[Array, Array]:
    """Returns the largest eigenvalues in descending order, and their eigenvectors as rows.

    Args:
        operator: Applies A to each row of an array.
        size: The length of a vector.
        max_pairs: An upper bound on the number of eigenpairs that will be wanted.
        wanted: Takes the current estimates of the eigenvalues, and returns how many pairs are
            wanted.
        negligible: Takes the same estimates, and returns the size below which an eigenvalue counts
            as zero. Such an eigenvalue need not converge, and is returned as 0.
        report: Is called with the estimated share of the work that is done.
    """
    block, rows = basis_shape(max_pairs, size)
    space, missing = krylov.KrylovBasis(operator, size, block, rows), max_pairs
    # Locking the largest eigenpairs early makes all later steps cheaper.
    if max_pairs > 4 * krylov.GUARDED_VECTORS:
        missing = 2 * krylov.GUARDED_VECTORS + 12 * block
    for _ in range(MAX_CONVERGENCE_CHECKS):
        # A new vector seldom makes more than one pair converge, so an earlier check is useless.
        goal = space.used + missing
        while space.used < goal and space.has_room():
            space.extend()
            report(space.products / max(2.4 * max_pairs, space.products + missing))
        values, residuals = space.ritz_pairs()
        count, zero = wanted(values), negligible(values)
        converged = residuals <= RITZ_TOLERANCE * values + krylov.UNIT_ROUNDOFF * values[0]
        converged |= values + residuals < zero
        missing = count - int(converged[:count].sum())
        if not missing:
            return (values * (values >= zero))[:count], space.finish(count)
        if not space.has_room():
            space.restart(max_pairs + (space.used - max_pairs) // 4, lock=int(converged.argmin()))
        elif space.used < max_pairs:
            space.restart(space.used, lock=int(converged.argmin()))
    raise NumericalError("the field's modes did not converge; is its length in the mesh's unit?")
