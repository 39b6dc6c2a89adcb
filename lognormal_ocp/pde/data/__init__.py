"""The data of an equation on a mesh: sources, targets, boundary conditions and wells.

`Discretisation` calls these modules to turn what a user gave into arrays and UFL terms. *Data* are
numbers, functions of x, UFL expressions or DOLFINx functions. A *group* is a part of the mesh as
the user names it, and its `Region` lists the cells, facets, edges or vertices in it.
"""
