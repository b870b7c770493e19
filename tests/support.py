"""Small helpers that the tests share."""

import torch


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def variable(values):
    return tensor(values).clone().requires_grad_()


def close(actual, expected, tol=1e-9):
    torch.testing.assert_close(tensor(actual).detach(), tensor(expected).detach(), atol=tol, rtol=0)


def run(optimizer, loss, *, ineq=lambda: None, eq=lambda: None, steps=1):
    def closure():
        optimizer.zero_grad()
        value = loss()
        optimizer.backward(value, ineq=ineq(), eq=eq())
        return value

    for _ in range(steps):
        optimizer.step(closure)
