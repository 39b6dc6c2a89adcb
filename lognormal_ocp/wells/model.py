"""A problem whose control is the rates q of its wells.

The state is affine in them: u = u_0 + sum_w q_w u_w, where the *response* u_w is the state of well
w at the rate 1, without any other data. So the misfit is x G x / 2 for x = (1, q), with the Gram
matrix G of (u_0 - u_d, u_1, u_2, ...), and an adapted control needs no adjoint.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from lognormal_ocp.errors import InputError, check_keys, check_number, warn
from lognormal_ocp.fields.expansion import Expansion
from lognormal_ocp.integrand import Array, Nodes
from lognormal_ocp.pde.data.well_loads import WellLoads
from lognormal_ocp.pde.description import Description
from lognormal_ocp.pde.forms import Load
from lognormal_ocp.pde.linear.model import Given, LinearModel, Solved
from lognormal_ocp.solvers.quadratic import least_quadratic
from lognormal_ocp.solvers.system import Solver


class WellModel(LinearModel):
    def __init__(self, problem: Description, expansion: Expansion) -> None:
        super().__init__(problem, expansion)
        if self.has_target and np.any(self.wells.prices != 1):
            warn("wells: a price counts only where there is no target; with one, beta is the price")

    def identity(self, load: Load) -> list[object]:
        words: list[object] = [self.dim, self.space.total, self.solver_name, "wells"]
        if not load.adapted:
            return words
        # A bound, or a well that is idle, need not show in the values at any one node.
        places = [[f"{x:.9g}" for x in self.wells.places[name]] for name in self.wells.names]
        groups = [each.on for each in self.wells.given.values() if not callable(each.on)]
        return [
            *words,
            self.beta,
            self.wells.names,
            places,
            groups,
            np.array(self.wells.bounds).tolist(),
        ]

    def load_wells(self, wells: WellLoads) -> None:
        super().load_wells(wells)
        vars(self).pop("_unit_loads", None)

    def require_control(self, subject: str, of: str = "control") -> None:
        if of != "cost":
            raise InputError(
                f"{subject} needs a distributed control; of wells there are each one's rate, and "
                "the control's integral, which is their sum"
            )

    def load_for(self, control: Given | None) -> Load:
        if control is None and not self.has_target:
            raise InputError(
                f"wells.{self.wells.names[0]}: has no rate, and so is a control. Adapted wells "
                "need beta and a target, and shared ones need those or limits; in Python, "
                "control= gives rates"
            )
        if control is None:
            return self.load
        rates, last = self._rates(control), self._last_given
        if last is None or not np.array_equal(last.rates, rates):
            wells = self.wells.fixed + rates @ self.wells.loads
            self._last_given = last = replace(self.load, wells=wells, rates=rates, adapted=False)
        return last

    def solver(self, adapted: bool) -> Solver[Load]:
        return super().solver(adapted=False)

    def solve(self, nodes: Nodes, load: Load) -> Solved:
        if not load.adapted:
            return super().solve(nodes, load)
        idle, *each = responses = self.responses(nodes)
        rates, state = self.adapted_rates(self.gram(responses)), idle.state.copy()
        for rate, response in zip(rates.T, each, strict=True):
            state += rate[:, None] * response.state
        return replace(idle, load=load, state=state, rates=rates)

    def responses(self, nodes: Nodes) -> list[Solved]:
        """u_0, and then each u_w."""
        return self.solve_each(nodes, self._unit_loads)

    def gram(self, responses: list[Solved]) -> Array:
        """G for each node."""
        grams = []
        for node in range(len(responses[0].state)):
            states = np.column_stack([each.state[node] for each in responses])
            states[:, 0] -= self.load.target
            grams.append(states.T @ (self.matrices.observe @ states))
        gram = self.space.sum(np.array(grams))
        gram[:, 0, 0] += 2 * self.misfit_beyond
        return gram

    def adapted_rates(self, grams: Array) -> Array:
        """The best for each node."""
        price, rates = self.beta * np.eye(len(self.wells.names)), []
        for gram in grams:
            found = least_quadratic(gram[1:, 1:] + price, gram[0, 1:], self.wells.bounds)
            assert found
            rates.append(found[0])
        return np.array(rates)

    def cost(self, solved: Solved) -> Array:
        return (self.misfit(solved) if self.has_target else 0) + self.effort(solved.rates)

    def effort(self, rates: Array) -> Array:
        """The cost without the misfit, for each row."""
        if self.has_target:
            return np.asarray(self.beta / 2 * np.vecdot(rates, rates))
        return np.asarray(np.vecdot(np.abs(rates), self.wells.prices))

    @cached_property
    def _unit_loads(self) -> tuple[Load, ...]:
        loads, units = self.wells.loads, np.eye(len(self.wells.names))
        each = (replace(self.no_load, wells=rates @ loads, rates=rates) for rates in units)
        return replace(self.load, adapted=False), *each

    def _rates(self, control: Given) -> Array:
        names = self.wells.names
        is_listed = isinstance(control, np.ndarray) and control.shape == (len(names),)
        rates = dict(zip(names, np.asarray(control), strict=True)) if is_listed else control
        if not isinstance(rates, Mapping):
            raise InputError(f"control: needs a dict of the rates of {', '.join(names)}")
        check_keys("control", rates, names, all_needed=True)
        for name in names:
            check_number(f"control.{name}", rates[name])
        return np.array([rates[name] for name in names], dtype=float)
