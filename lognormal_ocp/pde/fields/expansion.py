"""Fields that were written for release 1.0 import `Expansion` from here."""

from lognormal_ocp.fields.expansion import Expansion as Expansion
