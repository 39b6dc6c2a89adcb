"""The data of an equation on a mesh: sources, targets, boundary conditions and wells."""
