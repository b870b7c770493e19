"""AC optimal power flow on an IEEE case from PYPOWER, beside PYPOWER's own solver.

python examples/power_flow.py case118 --method fl-newton
"""

import argparse
import time

import numpy as np
import torch
from pypower import api, idx_brch, idx_bus, idx_cost, idx_gen
from torch import Tensor

import torch_fl

COST_UNIT = 1e4  # dollars an hour; keeps the objective near 1, as the per-unit powers are


class PowerFlow:
    """x holds the buses' angles and magnitudes, then the generators' real and reactive power."""

    def __init__(self, name: str) -> None:
        case = api.ext2int(getattr(api, name)())
        self.base, bus, gen, branch = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
        self.sizes = [len(bus), len(bus), len(gen), len(gen)]
        y_bus, y_from, y_to = (y.toarray() for y in api.makeYbus(self.base, bus, branch))
        self.admittance = torch.tensor(y_bus)
        self.load = torch.tensor(bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / self.base
        self.generator_bus = torch.tensor(gen[:, idx_gen.GEN_BUS]).long()
        self.prices = torch.tensor(case["gencost"][:, idx_cost.COST :])

        rated = np.tile(branch[:, idx_brch.RATE_A] > 0, 2)  # a line is limited at both its ends
        self.end_admittance = torch.tensor(np.vstack([y_from, y_to])[rated])
        self.end_bus = torch.tensor(branch[:, :2].T.ravel()[rated]).long()
        self.rating = torch.tensor(np.tile(branch[:, idx_brch.RATE_A], 2)[rated]) / self.base

        is_reference = bus[:, idx_bus.BUS_TYPE] == idx_bus.REF
        angle = np.full(len(bus), np.deg2rad(bus[is_reference, idx_bus.VA][0]))
        swing = np.where(is_reference, 0, np.inf)
        lowest = gen[:, [idx_gen.PMIN, idx_gen.QMIN]].T.ravel() / self.base
        highest = gen[:, [idx_gen.PMAX, idx_gen.QMAX]].T.ravel() / self.base
        self.bounds = (
            torch.tensor(np.r_[angle - swing, bus[:, idx_bus.VMIN], lowest]),
            torch.tensor(np.r_[angle + swing, bus[:, idx_bus.VMAX], highest]),
        )
        self.flat_start = torch.tensor(np.r_[angle, np.ones(len(bus)), (lowest + highest) / 2])

    def cost(self, x: Tensor) -> Tensor:
        megawatts = x.split(self.sizes)[2] * self.base
        quadratic, linear, constant = self.prices.T
        return ((quadratic * megawatts + linear) * megawatts + constant).sum() / COST_UNIT

    def balance(self, x: Tensor) -> Tensor:
        angle, magnitude, real, reactive = x.split(self.sizes)
        voltage = torch.polar(magnitude, angle)
        drawn = voltage * (self.admittance @ voltage).conj() + self.load
        generated = torch.complex(real, reactive)
        mismatch = drawn.index_add(0, self.generator_bus, -generated)
        return torch.cat([mismatch.real, mismatch.imag])

    def overload(self, x: Tensor) -> Tensor:
        angle, magnitude, _, _ = x.split(self.sizes)
        voltage = torch.polar(magnitude, angle)
        flow = voltage[self.end_bus] * (self.end_admittance @ voltage).conj()
        return (flow.real**2 + flow.imag**2) / self.rating**2 - 1

    def solve(self, method: str) -> torch_fl.MinimizeResult:
        limits = {"eq": self.balance, "ineq": self.overload, "bounds": self.bounds}
        return torch_fl.minimize(self.cost, self.flat_start, method=method, **limits)


def reference_cost(name: str) -> float:
    return api.runopf(getattr(api, name)(), api.ppoption(VERBOSE=0, OUT_ALL=0))["f"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case39")
    parser.add_argument("--method", default="fl-newton")
    args = parser.parse_args()
    start = time.perf_counter()
    result = PowerFlow(args.case).solve(args.method)
    print(f"{result.message} {result.nit} iterations, {time.perf_counter() - start:.1f} s.")
    print(f"cost {result.fun * COST_UNIT:.2f} $/h, violation {result.violation:.1e}")
    print(f"runopf {reference_cost(args.case):.2f} $/h")
