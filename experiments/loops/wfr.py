"""The D-optimal design itself: spread equal weights under noise, then let the weights change."""

import torch

import torchdesign as td

model, space = td.ResponseSurface(5), td.Box([(-1, 1)] * 5)
x = torch.nn.Parameter(space.sample(300, seed=0))
logits = torch.nn.Parameter(torch.zeros(300, dtype=torch.float64), requires_grad=False)
optimizer = td.optim.WFR([x, logits], space, model, "D", temperature=0.05)
cooling = td.optim.Annealing(optimizer, 100)

for step in range(300):
    logits.requires_grad_(step >= 100)
    optimizer.step()
    cooling.step()
    if step % 50 == 0:
        print(f"step {step:3d}  log det M {optimizer.value:.5f}")

design = td.Design(x.detach(), logits.detach().softmax(0), space=space)
bound = td.evaluate(design, model, space).efficiency_bound
print(f"efficiency at least {int(bound * 1e6) / 1e6}")
