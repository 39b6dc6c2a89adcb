"""Runs on several MPI ranks.

`scheduler.py` distributes the solves of a batch over the ranks. `world.py` checks how the ranks
were started, and makes them fail together. `signals.py` lets them stop together when interrupted.
"""
