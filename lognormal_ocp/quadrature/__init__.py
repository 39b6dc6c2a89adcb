"""Rules, index sets and adaptive methods for Gaussian integrals. Knows no PDE and no MPI."""
