"""An excess energy for the first species of a manufactured case. The case's data allow for its exact potential.

- ``gradient``: κ ρ |∇ρ|² / 2, where every axis is mirrored or periodic, so that ∂ρ/∂n = 0.
- ``weighted``: s (W∗ρ²)² / 2 for W = m(x) m(y). Its potential is 2 s ρ m ∫ m² ∫ m ρ².
- ``shells``: s ρ W∗ρ / 2 for W = |z|² on a solid of revolution. Its potential is s ∫ |x − y|² ρ(y) dy.
"""

import firedrake as fd
import numpy as np
from manufactured import Problem

import firedrake_landau as landau


def suits(kind, case):
    if case.is_form or (kind == "gradient" and case.solver == "ForwardEuler"):
        return False
    if kind == "gradient":
        return set(case.axes) <= {"mirrored", "periodic"} and not case.has_interface
    if kind == "shells":
        return bool(case.symmetry) and not case.fitted_planes and not {"mirrored", "periodic"} & set(case.axes)
    return not case.symmetry


class WithGradient(Problem):
    def energy(self, rho):
        return 0.002 * rho * fd.dot(fd.grad(rho), fd.grad(rho))

    def excess_potential(self, rho):
        gradient = self.gradient(rho)
        return 0.002 * (sum(part**2 for part in gradient) - 2 * self.divergence([rho * part for part in gradient]))

    def interaction_potential(self, i):
        return super().interaction_potential(i) + (0 if i else self.excess_potential(self.exact[0]))

    def terms(self, i, rho):
        def energy(density):
            return self.unit(0) * self.mistaken("excess_energy", self.energy(density / self.unit(0)))

        return super().terms(i, rho) | ({} if i else {"excess_energy": energy})


class WithWeights(WithGradient):
    def mode(self, x):
        return self.modes("between points", x)[0]

    def energy(self, rho):
        return 0.05 * landau.convolve(landau.Kernel.between(lambda x, y: self.mode(x) * self.mode(y)), rho**2) ** 2

    def excess_potential(self, rho):
        mode = self.mode(self.x)
        moment = self.quadratic_in_time(lambda s: self.integral(self.average(mode * rho**2, s).dat.data_ro))
        return 0.2 * rho * mode * moment * self.integral(self.average(mode**2, 0).dat.data_ro)


class WithShells(WithGradient):
    def energy(self, rho):
        return 0.01 * rho * landau.convolve(landau.Kernel(lambda z: fd.dot(z, z)), rho)

    def excess_potential(self, rho):
        """But for a constant. Only ``EnergyStable`` takes it at another time."""
        radius, progress = self.coordinates[0], self.progress - self.lag * (self.case.solver == "EnergyStable")
        shell = 2 * np.pi * radius if self.case.symmetry == "axial" else 4 * np.pi * radius**2

        def moment(weight):
            first, last = (fd.assemble(shell * self.average(weight * rho, s) * fd.dx) for s in (0, 1))
            return first + progress * (last - first)

        return 0.02 * (moment(1) * sum(x**2 for x in self.x) - 2 * sum(moment(z) * z for z in self.x[1:]))


PROBLEMS = {"gradient": WithGradient, "weighted": WithWeights, "shells": WithShells}
