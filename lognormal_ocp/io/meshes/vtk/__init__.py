"""The readers of VTK's formats: `legacy.py` for .vtk files, and `vtu.py` for .vtu and .pvtu.

The reference for both is the chapter "VTK File Formats" of the VTK documentation.
"""
