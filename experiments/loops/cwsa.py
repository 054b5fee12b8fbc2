"""An E-optimal design by the paper's Algorithm 1, in its published and safeguarded forms."""

import torch

import torchdesign as td

model, space = td.ResponseSurface(2), td.Ball(2)
forms = {"published": {"lr": 0.1, "multiplicity_tolerance": 0.02}, "safeguarded": {}}

for name, options in forms.items():
    x = torch.nn.Parameter(space.sample(100, seed=0))
    optimizer = td.optim.CWSA([x], space, model, td.EOptimality(), solver="torch", **options)
    for _ in range(300):
        optimizer.step()
        if optimizer.stationarity < 1e-5:
            break
    print(f"{name}: smallest eigenvalue {optimizer.value:.5f}, speed {optimizer.stationarity:.1e}")
