"""A D-optimal design by the Wasserstein gradient flow, with a learning-rate schedule."""

import torch

import torchdesign as td

model, space, criterion = td.ResponseSurface(5), td.Box([(-1, 1)] * 5), td.DOptimality()
x = torch.nn.Parameter(space.sample(100, seed=0))
optimizer = td.optim.WGF([x], space, lr=0.01)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)

for step in range(500):
    optimizer.zero_grad()
    loss = criterion.loss(td.information_matrix(model, x))
    loss.backward()
    optimizer.step()
    scheduler.step()
    if step % 100 == 0:
        print(f"step {step:3d}  log det M {-loss.item():.4f}")

print(f"efficiency at least {td.evaluate(x, model, space, criterion).efficiency_bound:.3f}")
