"""A D-optimal design of 100 equal weights, by a flow that is heated and then cooled."""

import torch

import torchdesign as td

model, space, criterion = td.ResponseSurface(5), td.Box([(-1, 1)] * 5), td.DOptimality()
x = torch.nn.Parameter(space.sample(100, seed=0))
# The loss is -log det M, which is 21 times the log information.
optimizer = td.optim.WGF([x], space, temperature=0.04 * 21)
cooling = td.optim.Annealing(optimizer, 800)

for step in range(1000):
    optimizer.zero_grad()
    loss = criterion.loss(td.information_matrix(model, x))
    loss.backward()
    optimizer.step()
    cooling.step()
    if step % 200 == 0:
        print(f"step {step:3d}  log det M {-loss.item():.4f}")

print(f"efficiency at least {td.evaluate(x, model, space, criterion).efficiency_bound:.3f}")
