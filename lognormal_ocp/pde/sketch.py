"""The *sketch* of a field: a few numbers whose Euclidean length is close to the field's norm.

A sketch is linear in the field. So a method can estimate the norm of any combination of fields,
such as an error, from their sketches alone, and the fields need not travel between ranks. Ours is
a CountSketch (Charikar, Chen and Farach-Colton, "Finding frequent items in data streams", 2002).
"""

import numpy as np
from scipy import sparse

SKETCH_SIZE = 32
"""The length of a sketch. Norms come out right to about 1 / sqrt(2 SKETCH_SIZE), or 13%."""


def sketch(gram: sparse.csr_array) -> sparse.csr_array:
    """Returns a matrix S of `SKETCH_SIZE` rows with |S u|^2 ~ u . G u, for a Gram matrix G.

    For a symmetric G, u . G u = sum_i (sum_j G_ij) u_i^2 - sum_{i<j} G_ij (u_i - u_j)^2. We keep
    the squares with positive weights, which make up the lumped L2 norm for a mass matrix and the
    energy norm for a stiffness matrix. The root of each is added to a pseudo-random row of S u,
    with a pseudo-random sign. Stores hold the values of S u, so S must never change.
    """
    edges = sparse.triu(gram, k=1, format="coo")
    diagonal = np.arange(gram.shape[0])
    i, j = np.append(diagonal, edges.row), np.append(diagonal, edges.col)
    squared_weights = np.append(gram.sum(axis=1), -edges.data)
    kept = squared_weights > 1e-10 * gram.diagonal()[i]  # A smaller weight is rounding error.
    i, j, weights = i[kept], j[kept], np.sqrt(squared_weights[kept])

    # A hash of (i, j), with the constants of SplitMix64, chooses each term's row and sign.
    hashes = (i.astype(np.uint64) << np.uint64(32)) + j.astype(np.uint64) + np.uint64(1)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(multiplier)
    sign_bits, rows = np.divmod((hashes >> np.uint64(40)).astype(int), SKETCH_SIZE)
    weights = np.where(sign_bits % 2, weights, -weights)
    # A term is weight (u_i - u_j) for an edge, and weight u_i where i == j.
    entries = np.append(weights, -weights * (i != j)), (np.tile(rows, 2), np.append(i, j))
    return sparse.csr_array(entries, shape=(SKETCH_SIZE, gram.shape[0]))
