"""Where to measure next, for a fitted network whose weights are the unknowns."""

import torch

import torchdesign as td

torch.manual_seed(0)
space = td.Box({"x": (-3, 3)})
network = torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1))
inputs = space.sample(200).float()
trainer = torch.optim.Adam(network.parameters(), lr=0.05)
for _ in range(500):
    trainer.zero_grad()
    (network(inputs) - torch.exp(-(inputs**2))).square().mean().backward()
    trainer.step()

model = td.Nonlinear(network)
criterion = td.IOptimality().bind(model, space)
x = torch.nn.Parameter(space.sample(30, seed=1))
optimizer = td.optim.WGF([x], space)
for _ in range(300):
    optimizer.zero_grad()
    criterion.loss(x).backward()
    optimizer.step()

print(f"the flow's efficiency is at least {td.evaluate(x, model, space, 'I').efficiency_bound:.3f}")
print(td.optimal_design(model, space, "I", runs=30))
