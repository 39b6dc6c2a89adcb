"""Pictures of results, drawn with Matplotlib.

`Result.plot` and the command use `convergence.py` and `levels.py` for the course of a run.
`Problem.plot` and the command use `maps.py` for fields on the mesh. Its parts are:

    basemap.py, panels.py     the mesh with its wells and limits; the fields to show on it
    views.py, sheets.py       the projection or section of a mesh; the drawing of one map
    colouring.py              the colour levels, filled contours and the colour bar
    overlay.py                outlines, markers and names, placed without overlaps
"""
