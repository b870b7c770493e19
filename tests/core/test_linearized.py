import numpy as np
import pytest
import torch

from tests.shared.support import close, variable
from torch_fl import linearized


def test_values_and_gradients_come_back():
    params, values = [variable(torch.randn(2, 3)), variable(1.5)], np.array([4.0, 5.0])
    gradients = [np.arange(12.0).reshape(2, 2, 3), torch.tensor([7.0, 8.0])]
    result = linearized(params, values, gradients)
    close(result, values, 0)
    first, second = torch.autograd.grad(result[0] * result[1], params)
    close(first, 5 * gradients[0][0] + 4 * gradients[0][1]), close(second, 5 * 7 + 4 * 8)


def test_shapes_are_checked():
    x = variable([1, 2, 3])
    assert linearized(x, 1.0, [1, 1, 1]).shape == ()
    with pytest.raises(ValueError, match=r"shape \(3, 2\).*\(2, 3\)"):
        linearized(x, [1.0, 2.0], torch.zeros(3, 2))
