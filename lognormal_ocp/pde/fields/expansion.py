"""Keeps an import path of release 1.0 alive: users' fields take `Expansion` from this module.

The class itself is in `lognormal_ocp/fields/expansion.py`, and new code uses `lo.Expansion`.
"""

from lognormal_ocp.fields.expansion import Expansion as Expansion
