"""FLAdam takes what Adam and AdamW take, from torch's own table of optimizer inputs."""

import copy

import pytest
import torch
from torch.testing._internal.common_optimizers import optim_db

from tests.shared.every_optimizer import (
    TABLE,
    assert_same,
    batch,
    every,
    fresh,
    network,
    train,
    weights,
)
from tests.shared.support import close, run
from torch_fl import FLAdam

INFOS = [info for info in optim_db if info.optim_cls in (torch.optim.Adam, torch.optim.AdamW)]
INPUTS = [
    pytest.param(info.optim_cls, case.kwargs | how, id=f"{info.name}-{case.desc}-{[*how]}")
    for info in INFOS
    for case in info.optim_inputs_func(device="cpu")
    for how in ({}, {"foreach": True}, {"fused": True})
]


def parameters(dtype=torch.float64):
    torch.manual_seed(0)
    filters = torch.randn(2, 3, 2, 2, dtype=dtype).to(memory_format=torch.channels_last)
    made = filters, torch.randn(3, dtype=dtype), torch.randn(3, 2, dtype=dtype).T
    return [tensor.requires_grad_() for tensor in made]


def advance(optimizer, params, steps=4, constrained=False):
    for _ in range(steps):
        optimizer.zero_grad()
        loss = sum((p - 0.3).abs().pow(3).sum() for p in params)
        optimizer.backward(loss, ineq=loss - 1e4) if constrained else loss.backward()
        optimizer.step()
    return torch.cat([p.detach().flatten() for p in params])


@pytest.mark.parametrize(("kind", "options"), INPUTS)
@pytest.mark.parametrize("way", ["arguments", "group", "checkpoint"])
def test_torchs_table_of_inputs(kind, options, way):
    theirs, ours = parameters(), parameters()
    try:
        reference = kind(theirs, **copy.deepcopy(options))
    except ValueError:
        with pytest.raises(ValueError, match="foreach"):
            FLAdam(ours, **options)
        return
    settings = copy.deepcopy(reference.defaults)
    if way == "checkpoint":
        advance(reference, theirs)
        ours = copy.deepcopy(theirs)
        (optimizer := FLAdam(ours, lr=9)).load_state_dict(reference.state_dict())
    else:
        optimizer = FLAdam([{"params": ours, **settings}]) if way == "group" else None
        optimizer = optimizer or FLAdam(ours, **settings)
    close(advance(optimizer, ours, constrained=True), advance(reference, theirs), 1e-7)


@pytest.mark.parametrize("info", INFOS, ids=lambda info: info.name)
def test_torchs_table_of_errors(info):
    for case in info.optim_error_inputs_func(device="cpu", dtype=torch.float32):
        given = case.optimizer_error_input
        params = parameters() if given.params is None else given.params
        betas = given.kwargs.get("betas", ())
        if len({torch.is_tensor(beta) for beta in betas}) > 1:
            continue  # torch refuses one number beside one tensor, which does no harm here
        is_warning = issubclass(case.error_type, Warning)
        with (pytest.warns if is_warning else pytest.raises)(case.error_type):
            FLAdam(params, **given.kwargs)


@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.bfloat16, torch.float16, torch.complex64, torch.complex128]
)
def test_dtypes(dtype):
    theirs, ours = parameters(dtype), parameters(dtype)
    expected = advance(torch.optim.Adam(theirs, 0.1, eps=1e-4, amsgrad=True), theirs)
    assert_same(advance(FLAdam(ours, 0.1, eps=1e-4, amsgrad=True), ours), expected)


@every
def test_a_complex_parameter_is_two_real_ones(name):
    ends = []
    for is_complex in (True, False):
        pairs = torch.tensor([[1.0, 2], [0.5, -1]], dtype=torch.float64)
        x = (torch.view_as_complex(pairs) if is_complex else pairs).requires_grad_()
        optimizer = TABLE[name]([x], **({"prox": None} if name == "PIPGD" else {}))
        z = lambda x=x: x if x.is_complex() else torch.view_as_complex(x)
        loss = lambda z=z: (z().conj() - 1j).abs().square().sum()
        run(optimizer, loss, eq=lambda z=z: z().prod().real - 1, steps=5)
        ends.append(
            torch.cat([torch.view_as_real(z()).flatten(), optimizer.multipliers["eq"][None]])
        )
    close(*ends)


def test_a_channels_last_checkpoint_resumes_in_a_contiguous_model():
    first = parameters()
    advance(optimizer := FLAdam(first, 0.1), first, constrained=True)
    second = [p.detach().contiguous().clone().requires_grad_() for p in first]
    (other := FLAdam(second)).load_state_dict(optimizer.state_dict())
    close(advance(other, second, constrained=True), advance(optimizer, first, constrained=True))


def test_adams_checkpoint_of_another_model_is_refused():
    theirs, ours = parameters(), parameters()[::-1]
    advance(reference := torch.optim.Adam(theirs), theirs)
    with pytest.raises(ValueError, match="another model"):
        FLAdam(ours).load_state_dict(reference.state_dict())


@every
def test_state_dict_hooks_see_everything(name):
    (model, optimizer), (_, other), seen = fresh(name), fresh(name), []
    train(model, optimizer)
    plain = optimizer.state_dict()
    optimizer.register_state_dict_post_hook(
        lambda _, state: {"wrapped": copy.deepcopy(state)}, prepend=True
    )
    other.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    other.register_load_state_dict_post_hook(lambda o: seen.append(o.multipliers), prepend=True)
    assert_same(saved := optimizer.state_dict(), {"wrapped": plain})
    other.load_state_dict(saved)
    assert_same(seen, [optimizer.multipliers])


@pytest.mark.parametrize("key", ["maximize", "weight_decay", "momentum"])
def test_other_optimizers_refuse_a_group_key_that_they_would_ignore(key):
    with pytest.raises(ValueError, match=f"has no {key}"):
        fresh("FLProximal")[1].add_param_group({"params": parameters(), key: 0.5})


@pytest.mark.parametrize("name", ["FLAdam", "FLProximal", "FLQuasiNewton"])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_compiled_step(name, whole):
    torch.compiler.reset()
    model, optimizer = fresh(name, network())
    if whole:
        data = batch()
        step = torch.compile(lambda: train(model, optimizer, 1, data=data), backend="aot_eager")
        for _ in range(3):
            step()
    else:
        optimizer.step = torch.compile(optimizer.step, backend="aot_eager")
        train(model, optimizer, 3)
    close(weights(model), train(*fresh(name), 3))
