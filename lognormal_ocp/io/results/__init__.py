"""The files of a run: result.json, the fields for ParaView, and the folder that holds them."""
