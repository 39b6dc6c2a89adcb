"""Result files, plots and what the terminal shows."""
