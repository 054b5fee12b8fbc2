"""E-optimal second-order designs on the 5-cube: in one call, and by the paper's flow."""

from pathlib import Path

from matplotlib.figure import Figure

import torchdesign as td

model, space = td.ResponseSurface(5), td.Box([(-1, 1)] * 5)

optimum = td.optimal_design(model, space, "E")
print(f"optimal_design, {optimum.history.seconds[-1]:.1f} s\n{optimum}\n")

flow = td.particle_flow(model, space, "E", solver="torch")
print(f"particle_flow with 100 equal weights, {flow.history.seconds[-1]:.1f} s\n{flow}\n")

figure = Figure(figsize=(6.4, 4.2), layout="constrained")
td.plot.convergence({"particle_flow": flow}, optimum=optimum.value, ax=figure.subplots())
path = Path(__file__).parent / "output" / "demo.png"
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"The convergence plot is in {path}")
