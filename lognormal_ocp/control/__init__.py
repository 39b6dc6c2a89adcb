"""The control problems: a control adapted to each y, or one shared by all."""
