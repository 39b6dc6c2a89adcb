"""Checks that the meshes are fine enough for their differences to show the error."""
