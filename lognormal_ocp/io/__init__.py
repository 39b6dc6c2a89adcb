"""Reading and writing.

`meshes/` reads mesh files, and `tables/` reads tables of wells, limits and measurements.
`results/` writes a run's output folder, and `terminal/` prints its progress and its summary.
`archive.py` saves a `Result` as one file. The other modules are helpers that these share.
"""
