"""A problem whose control is the rates q of its wells.

The state is affine in them: u = u_0 + sum_w q_w u_w, where the *response* u_w is the state of well
w at the rate 1, without any other data. So the misfit is x G x / 2 for x = (1, q), with the Gram
matrix G of (u_0 - u_d, u_1, u_2, ...) and the target u_d. An *adapted* control, which has its own
optimal rates for each y, therefore needs no adjoint.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.pde.control import Control
from lognormal_ocp.pde.discretisation import Discretisation
from lognormal_ocp.pde.linear.load import Load
from lognormal_ocp.pde.linear.model import LinearModel
from lognormal_ocp.pde.model import Model, Solved
from lognormal_ocp.solvers.quadratic import minimise_quadratic


class WellModel(LinearModel):
    """The linear model with the responses to its wells, from which it also adapts their rates."""

    def solve(self, nodes: Nodes, control: Control) -> Solved:
        if not control.is_adapted:
            return super().solve(nodes, control)
        idle, *by_well = responses = self.responses(nodes)
        rates = adapted_rates(self.discretisation, gram_matrices(self, responses))
        state = idle.state.copy()
        for rate, response in zip(rates.T, by_well, strict=True):
            state += rate[:, None] * response.state
        solved = Solved(self.discretisation, nodes, control, state)
        solved.k, solved.rates = idle.k, rates  # The conductivity k need not be evaluated again.
        return solved

    def responses(self, nodes: Nodes) -> list[Solved]:
        """Returns u_0, u_1, ... at the nodes. They share each node's matrix."""
        return self.solve_each(nodes, self._unit_loads)

    def identity(self, is_adapted: bool) -> list[object]:
        """Returns the words by which a store recognises this model. They must never change."""
        d, wells = self.discretisation, self.discretisation.wells
        words: list[object] = [d.dim, d.space.total, self.solver_name, "wells"]
        if not is_adapted:
            return words
        # A bound, or a well that is idle, need not show in the values at any one node.
        places = [[f"{x:.9g}" for x in wells.places[name]] for name in wells.names]
        groups = [well.on for well in wells.given.values() if not callable(well.on)]
        bounds = np.array(wells.bounds).tolist()
        return [*words, d.actuators.beta, wells.names, places, groups, bounds]

    def forget_loads(self) -> None:
        super().forget_loads()
        vars(self).pop("_unit_loads", None)

    @cached_property
    def _unit_loads(self) -> tuple[Load, ...]:
        """The loads of u_0 and of each u_w."""
        d, zero = self.discretisation, self.discretisation.actuators.zero
        units = (replace(zero, rates=rates) for rates in np.eye(len(zero.rates)))
        return self.load(zero), *(Load.alone(d, control) for control in units)


def gram_matrices(model: Model, responses: list[Solved]) -> Array:
    """Returns the Gram matrix G of each node, from the `responses` u_0, u_1, ... at the nodes.

    The shape is (nodes, 1 + wells, 1 + wells), and the inner product is L2 on the observed region.
    """
    d, grams = model.discretisation, []
    for node in range(len(responses[0].state)):
        states = np.column_stack([response.state[node] for response in responses])
        states[:, 0] -= model.target
        grams.append(states.T @ (d.masses.observe @ states))
    gram = d.space.sum(np.array(grams))
    # `lost` is the squared norm of the part of the target that the mesh cannot represent.
    gram[:, 0, 0] += d.target.lost
    return gram


def adapted_rates(d: Discretisation, grams: Array) -> Array:
    """Returns a row for each Gram matrix: the rates of the least cost within their bounds."""
    price, rates = d.actuators.beta * np.eye(len(d.wells.names)), []
    for gram in grams:
        optimum = minimise_quadratic(gram[1:, 1:] + price, gram[0, 1:], d.wells.bounds)
        assert optimum  # There are only bounds, so some rates are always allowed.
        rates.append(optimum[0])
    return np.array(rates)
