"""A few numbers that stand for a field, and whose length is close to the field's norm."""

import numpy as np
from scipy import sparse

SKETCH = 32
"""Norms come out right to about 1 / sqrt(2 SKETCH), or 13%."""


def sketch(gram: sparse.csr_array) -> sparse.csr_array:
    """A CountSketch S with |S u|^2 ~ u . G u. Stored nodes hold its values, so it must not change.

    u . G u = sum_i (sum_j G_ij) u_i^2 - sum_{i<j} G_ij (u_i - u_j)^2. The terms with positive
    weights make the lumped L2 norm or the energy norm; each is added to a random row, with a
    random sign.
    """
    edges = sparse.triu(gram, k=1, format="coo")
    points = np.arange(gram.shape[0])
    i, j = np.append(points, edges.row), np.append(points, edges.col)
    squares = np.append(gram.sum(axis=1), -edges.data)
    kept = squares > 1e-10 * gram.diagonal()[i]
    i, j, weights = i[kept], j[kept], np.sqrt(squares[kept])

    mixed = (i.astype(np.uint64) << np.uint64(32)) + j.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(multiplier)
    draw = (mixed >> np.uint64(40)).astype(int)
    rows, weights = draw % SKETCH, np.where(draw // SKETCH % 2, weights, -weights)
    entries = np.append(weights, -weights * (i != j)), (np.tile(rows, 2), np.append(i, j))
    return sparse.csr_array(entries, shape=(SKETCH, gram.shape[0]))
