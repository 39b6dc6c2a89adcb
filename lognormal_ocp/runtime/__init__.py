"""What a run needs from the machine and from the Python process.

`toolchain.py` compiles the package's C kernels and `jit.py` its UFL forms, both into the folders of
`cache.py`. `memory.py` finds how much memory a rank may use. `callbacks.py` calls users' functions,
and `dependency_hashes.py` notices when they have changed. `tasks.py` reports on long work.
"""
