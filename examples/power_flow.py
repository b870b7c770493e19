"""AC optimal power flow on an IEEE case from PYPOWER, beside PYPOWER's own solver.

python examples/power_flow.py case118 --method fl-newton
"""

import argparse
import time
from typing import Any

import numpy as np
import torch
from pypower import api, idx_brch, idx_bus, idx_cost, idx_gen
from torch import Tensor

import torch_fl

COST_UNIT = 1e4  # dollars an hour; keeps the objective near 1, as the per-unit powers are

Case = dict[str, Any]  # PYPOWER's tables of buses, generators, branches and costs


class PowerFlow:
    """The problem of running the grid of a named case at the least cost.

    Its variable `x` holds the buses' voltage angles and magnitudes, then the generators' real and
    reactive power. Powers are per unit: in multiples of the case's base power.
    """

    def __init__(self, name: str) -> None:
        case = api.ext2int(load_case(name))  # numbers the buses from 0
        buses = case["bus"]
        generators = case["gen"]
        branches = case["branch"]
        self.base_power = case["baseMVA"]
        self.sizes = [len(buses), len(buses), len(generators), len(generators)]
        self.bounds = variable_bounds(case)
        self.flat_start = flat_start(case)

        demand = buses[:, idx_bus.PD] + 1j * buses[:, idx_bus.QD]
        self.demand = torch.tensor(demand) / self.base_power
        self.generator_bus = torch.tensor(generators[:, idx_gen.GEN_BUS]).long()
        self.prices = torch.tensor(case["gencost"][:, idx_cost.COST :])

        admittance, from_admittance, to_admittance = api.makeYbus(self.base_power, buses, branches)
        self.admittance = torch.tensor(admittance.toarray())

        # A line is limited at both its ends, so these have a row for each end.
        end_admittance = np.vstack([from_admittance.toarray(), to_admittance.toarray()])
        end_bus = np.concatenate([branches[:, idx_brch.F_BUS], branches[:, idx_brch.T_BUS]])
        rating = np.tile(branches[:, idx_brch.RATE_A], 2)
        is_rated = rating > 0
        self.end_admittance = torch.tensor(end_admittance[is_rated])
        self.end_bus = torch.tensor(end_bus[is_rated]).long()
        self.rating = torch.tensor(rating[is_rated]) / self.base_power

    def cost(self, x: Tensor) -> Tensor:
        """Return the generators' total cost, in COST_UNIT."""
        _, _, real_power, _ = x.split(self.sizes)
        megawatts = real_power * self.base_power
        quadratic, linear, constant = self.prices.T
        dollars = (quadratic * megawatts + linear) * megawatts + constant
        return dollars.sum() / COST_UNIT

    def balance(self, x: Tensor) -> Tensor:
        """Return the real and the reactive power that each bus lacks. These must be 0."""
        angle, magnitude, real_power, reactive_power = x.split(self.sizes)
        voltage = torch.polar(magnitude, angle)
        current = self.admittance @ voltage
        drawn = voltage * current.conj() + self.demand
        generated = torch.complex(real_power, reactive_power)
        mismatch = drawn.index_add(0, self.generator_bus, -generated)
        return torch.cat([mismatch.real, mismatch.imag])

    def overload(self, x: Tensor) -> Tensor:
        """Return (flow / rating)² − 1 at each end of each rated line. These must be at most 0."""
        angle, magnitude, _, _ = x.split(self.sizes)
        voltage = torch.polar(magnitude, angle)
        end_voltage = voltage[self.end_bus]
        end_current = self.end_admittance @ voltage
        flow = end_voltage * end_current.conj()
        squared_flow = flow.real**2 + flow.imag**2
        return squared_flow / self.rating**2 - 1

    def solve(self, method: str) -> torch_fl.MinimizeResult:
        return torch_fl.minimize(
            self.cost,
            self.flat_start,
            method=method,
            eq=self.balance,
            ineq=self.overload,
            bounds=self.bounds,
        )


def load_case(name: str) -> Case:
    make_case = getattr(api, name)
    return make_case()


def is_reference_bus(case: Case) -> np.ndarray:
    return case["bus"][:, idx_bus.BUS_TYPE] == idx_bus.REF


def flat_angles(case: Case) -> np.ndarray:
    """Return the reference bus's angle in radians, once for each bus."""
    buses = case["bus"]
    degrees = buses[is_reference_bus(case), idx_bus.VA][0]
    return np.full(len(buses), np.deg2rad(degrees))


def power_limits(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper limits of the generators' real, then reactive power."""
    generators = case["gen"]
    lower = np.concatenate([generators[:, idx_gen.PMIN], generators[:, idx_gen.QMIN]])
    upper = np.concatenate([generators[:, idx_gen.PMAX], generators[:, idx_gen.QMAX]])
    return lower / case["baseMVA"], upper / case["baseMVA"]


def variable_bounds(case: Case) -> tuple[Tensor, Tensor]:
    """Return the lower and the upper bounds of `x`. Of the angles, only the reference is fixed."""
    buses = case["bus"]
    angles = flat_angles(case)
    angle_range = np.where(is_reference_bus(case), 0, np.inf)
    min_power, max_power = power_limits(case)
    lower = np.concatenate([angles - angle_range, buses[:, idx_bus.VMIN], min_power])
    upper = np.concatenate([angles + angle_range, buses[:, idx_bus.VMAX], max_power])
    return torch.tensor(lower), torch.tensor(upper)


def flat_start(case: Case) -> Tensor:
    """Return the `x` with equal voltages, and with each generator in the middle of its range."""
    angles = flat_angles(case)
    magnitudes = np.ones_like(angles)
    min_power, max_power = power_limits(case)
    power = (min_power + max_power) / 2
    return torch.tensor(np.concatenate([angles, magnitudes, power]))


def reference_cost(name: str) -> float:
    """Return the least cost that PYPOWER's solver finds, in dollars an hour."""
    quiet = api.ppoption(VERBOSE=0, OUT_ALL=0)
    solution = api.runopf(load_case(name), quiet)
    return solution["f"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case39")
    parser.add_argument("--method", default="fl-newton")
    args = parser.parse_args()

    start = time.perf_counter()
    result = PowerFlow(args.case).solve(args.method)
    seconds = time.perf_counter() - start
    print(f"{result.message} {result.nit} iterations, {seconds:.1f} s.")
    print(f"cost {result.fun * COST_UNIT:.2f} $/h, violation {result.violation:.1e}")
    print(f"runopf {reference_cost(args.case):.2f} $/h")


if __name__ == "__main__":
    main()
