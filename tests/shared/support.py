"""Small helpers that the tests share."""

import torch


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def variable(values):
    return tensor(values).clone().requires_grad_()


def close(actual, expected, tol=1e-9):
    torch.testing.assert_close(tensor(actual).detach(), tensor(expected).detach(), atol=tol, rtol=0)


def cosine(optimizer, steps, evaluate):
    """Train on `evaluate()`, a loss and the keywords of `backward`, as the rate decays to 0."""
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        loss, constraints = evaluate()
        optimizer.backward(loss, **constraints)
        optimizer.step()
        scheduler.step()


def run(optimizer, loss, *, ineq=lambda: None, eq=lambda: None, steps=1):
    def closure():
        optimizer.zero_grad()
        value = loss()
        optimizer.backward(value, ineq=ineq(), eq=eq())
        return value

    for _ in range(steps):
        optimizer.step(closure)
