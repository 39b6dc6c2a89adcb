"""Reading and writing: mesh files, tables, results and the terminal."""
