"""What the terminal shows: the progress of a run, and its summary."""
