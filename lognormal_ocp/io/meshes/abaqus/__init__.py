"""Reads Abaqus input files."""
