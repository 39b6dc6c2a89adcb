"""Left-preconditioned GMRES that leaves the preconditioning to its caller.

It is a generator: it yields a residual and is sent the preconditioned one. So the caller can run
many solves side by side and precondition all their residuals in one block.

The preconditioned residual is close to the error itself, so the stopping test needs no scale of
units, beta or coefficient. It is applied to u and to p, each against its own size.
"""

from collections.abc import Callable, Generator

import numpy as np

from lognormal_ocp.integrand import Array
from lognormal_ocp.pde.space import Space

type Iteration = Generator[Array, Array, Array | None]
"""Returns the solution, or None if it runs out of steps."""

RESTART = 40


def gmres(
    space: Space,
    product: Callable[[Array], Array],
    right: Array,
    guess: Array,
    tolerance: float,
    most_steps: int,
) -> Iteration:
    w, owned, polished = guess.copy(), space.owned, False
    basis = np.empty((min(RESTART, most_steps) + 1, *w.shape))

    def sizes(pair: Array) -> Array:
        return np.sqrt(space.sum(np.vecdot(pair[:, :owned], pair[:, :owned])))

    while most_steps > 0:
        correction = yield right - product(w)
        scale = np.maximum(sizes(w), sizes(correction))
        if not np.isfinite(scale).all():
            return None
        if not sizes(correction).any():
            return w
        # A part that is zero so far is measured against the other.
        scale = np.where(scale > 0, scale, scale.max())[:, None]
        basis[0] = correction / scale
        first = float(np.linalg.norm(sizes(basis[0])))
        basis[0] /= first
        hessenberg = np.zeros((len(basis), len(basis) - 1))
        last, converged = first, False
        for n in range(1, min(len(basis), most_steps + 1)):
            most_steps -= 1
            np.divide((yield product(basis[n - 1] * scale)), scale, out=basis[n])
            hessenberg[: n + 1, n - 1] = _orthonormalise(space, basis[: n + 1])
            H, target = hessenberg[: n + 1, :n], first * np.eye(n + 1)[0]
            if not np.isfinite(H).all():
                return None
            steps, _, _, singular = np.linalg.lstsq(H, target, rcond=1e-15)
            left = target - H @ steps
            residual = float(np.linalg.norm(left))
            # Near the identity, adding the preconditioned residual is one more step, for free.
            free_step = singular[0] < 1.5 and singular[-1] > 0.5
            error = residual * residual / last if free_step else residual / min(singular[-1], 1)
            last = residual
            if converged := error <= tolerance:
                break
        combination = np.append(steps, 0) + (left if free_step else 0)
        w += np.tensordot(combination, basis[: n + 1], 1) * scale
        # A part that came out far smaller than was assumed is not yet accurate for its size.
        if converged and (polished or np.all(error * scale[:, 0] <= 10 * tolerance * sizes(w))):
            return w
        polished = converged
    return None


def _orthonormalise(space: Space, basis: Array) -> Array:
    """Treats the last vector, and returns its coordinates. Twice is enough (Kahan)."""
    vectors = basis.reshape(len(basis), -1)
    coordinates = np.zeros(len(basis))
    for _ in range(2):
        own = basis[..., : space.owned].reshape(len(basis), -1)
        overlaps = space.sum(own @ own[-1])
        vectors[-1] -= overlaps[:-1] @ vectors[:-1]
        coordinates[:-1] += overlaps[:-1]
        left = overlaps[-1] - overlaps[:-1] @ overlaps[:-1]
        if left > 1e-2 * overlaps[-1]:
            break
    coordinates[-1] = np.sqrt(max(left, 0))
    vectors[-1] /= coordinates[-1] or 1
    return coordinates
