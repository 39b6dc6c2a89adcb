"""From a mesh file or a built-in shape to a DOLFINx mesh with named groups."""
