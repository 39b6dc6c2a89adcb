"""The largest eigenpairs of a positive semidefinite operator, by block Lanczos with thick restarts.

With a block of vectors at a time, keeping them orthogonal is a product of matrices, which runs many
times as fast as ARPACK's products with single vectors.
"""

from collections.abc import Callable

from lognormal_ocp.errors import NumericalError
from lognormal_ocp.fields.karhunen_loeve.krylov import GUARDED, Krylov, Operator
from lognormal_ocp.integrand import Array

TOLERANCE, ROUNDING = 1e-12, 1e-16
"""Of a residual: relative to its own eigenvalue, and to the largest."""
MOST_LOOKS = 20_000


def basis_shape(most: int, size: int) -> tuple[int, int]:
    """The rows of a block and of the whole basis, for at `most` so many eigenpairs."""
    block = 4 if most < 100 else 8 if most < 600 else 16  # the cube has triple eigenvalues
    return block, min(int(1.75 * most) + 12 * block, size)


def leading_eigenpairs(
    operator: Operator,
    size: int,
    most: int,
    wanted: Callable[[Array], int],
    negligible: Callable[[Array], float],
    reached: Callable[[float], None],
) -> tuple[Array, Array]:
    """Eigenvalues in falling order, and their vectors as rows.

    From estimates of the eigenvalues, `wanted` tells how many are needed, at `most`, and
    `negligible` below which size they count as zero. `reached` is told the share that is done.
    """
    block, rows = basis_shape(most, size)
    space, missing = Krylov(operator, size, block, rows), most
    if most > 4 * GUARDED:  # an early lock on the largest makes all later steps cheaper
        missing = 2 * GUARDED + 12 * block
    for _ in range(MOST_LOOKS):
        # A new vector seldom settles more than one pair, so there is no use in looking sooner.
        goal = space.used + missing
        while space.used < goal and space.has_room():
            space.extend()
            reached(space.products / max(2.4 * most, space.products + missing))
        values, residuals = space.ritz_pairs()
        count, zero = wanted(values), negligible(values)
        settled = residuals <= TOLERANCE * values + ROUNDING * values[0]
        settled |= values + residuals < zero
        missing = count - int(settled[:count].sum())
        if not missing:
            return (values * (values >= zero))[:count], space.finish(count)
        if not space.has_room():
            space.restart(most + (space.used - most) // 4, lock=int(settled.argmin()))
        elif space.used < most:
            space.restart(space.used, lock=int(settled.argmin()))
    raise NumericalError("the field's modes did not converge; is its length in the mesh's unit?")
