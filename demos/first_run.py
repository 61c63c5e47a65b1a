"""A first run, which needs no other file: copy it anywhere. Particles in a well attract each other, and settle."""

from firedrake import Constant, RectangleMesh, SpatialCoordinate, assemble, dot, dx, exp

import firedrake_landau as landau

mesh = RectangleMesh(40, 40, 4.0, 4.0, -4.0, -4.0)
x = SpatialCoordinate(mesh)

# The unknown is the average density in each cell. It starts as a ring, of mass one.
rho = landau.cell_average(dot(x, x) ** 2 * exp(-dot(x, x) / 2), mesh, mass=1.0)

# The well is V = |x|²/2, and each pair of particles is joined by a spring, W = |z|²/2.
model = landau.Model(potential=dot(x, x) / 2, interaction=landau.Kernel(lambda z: dot(z, z) / 2))

# With a tolerance the run chooses its own steps, starting from dt.
t, dt = Constant(0.0), Constant(0.01)
stepper = landau.Stepper(model, landau.BDF(), t, dt, rho)
film = landau.WriteAnimation("output/first_run.gif", times=[0, 0.05, 0.1, 0.2, 0.4, 0.8])
history = stepper.run(until=3.0, tolerance=1e-5, callbacks=film)

# Well and springs together have the stiffness 2, so the mean of |x|² tends to 1.
spread = assemble(dot(x, x) * rho * dx)
if mesh.comm.rank == 0:
    print(f"{history.steps} steps; mass {history.mass[-1]:.12f}; mean of |x|² {spread:.3f}")
landau.plot_density(rho, "output/first_run.png", title="density at t = 3")
