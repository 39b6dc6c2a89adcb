"""The one loop that runs a method on an integrand, `integrate`, and results."""
