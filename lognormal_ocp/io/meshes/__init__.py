"""The readers of mesh files, one module or folder for each format.

`choice.read` picks the reader for a file. Every reader returns a `contents.Contents`: the points,
cells and groups as the file lists them. `lognormal_ocp.mesh.reading` then checks these and makes
one mesh of them. No reader loads DOLFINx, so each can run in a light child process.

We have readers of our own for the common formats, because a file must be read completely, with all
its groups, or else be refused with the cause. The other formats are left to meshio.
"""
