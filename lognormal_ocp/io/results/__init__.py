"""Writes the files of a run.

`json_file.py` makes result.json, and `field_file.py` the fields for ParaView. `folder.py` names the
files of the output folder, and removes those of an earlier run.
"""
