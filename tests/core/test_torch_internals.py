"""Each private part of torch that the package leans on. A failure here means that torch changed."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from torch_fl._core import torch_internals as internals
from torch_fl._core.autograd.graph import Survey, nodes
from torch_fl._core.autograd.traceless import nested_backward


def holds(output, test):
    return any(map(test, nodes([output])))


@pytest.fixture
def x():
    return torch.ones(3, requires_grad=True)


@pytest.fixture
def group(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_no_other_module_reaches_into_torch():
    private = r"torch(\.\w+)*\._[a-z]|\._(version|local_tensor|input_metadata)\b|Backward\d*\""
    package = Path(internals.__file__).parents[1]
    users = [path.name for path in package.rglob("*.py") if re.search(private, path.read_text())]
    assert users == ["torch_internals.py"]


def test_operations_are_named_without_their_overload(x):
    outputs = x + x, x + 1, x.log1p(), x.reshape(3, 1)
    names = [internals.operation(each.grad_fn) for each in outputs]
    assert names == ["Add", "Add", "Log1P", "View"]
    assert internals.is_a_square(x.square().grad_fn) and not internals.is_a_square((x**3).grad_fn)
    assert internals.is_a_power_of_a_number((2**x).grad_fn)


def test_shards(group, x):
    sharded = distribute_tensor(x.detach(), dist.init_device_mesh("cpu", (1,)), [Shard(0)])
    assert internals.is_sharded(sharded) and not internals.is_sharded(x)
    assert type(internals.local(sharded)) is torch.Tensor and internals.local(x) is x
    internals.local(sharded).zero_()
    assert not sharded.full_tensor().any()


def test_callbacks_run_in_order_once_the_gradients_are_there(x):
    seen = []
    x.register_hook(lambda _: internals.after_backward(lambda: seen.append(x.grad.sum())))
    x.register_hook(lambda _: internals.after_backward(lambda: seen.append("second")))
    x.sum().backward()
    assert seen == [3, "second"]


def test_fsdp_reduces_one_pass_amid_those_that_it_holds_back(group, x):
    model = fully_shard(nn.LayerNorm(3), mesh=dist.init_device_mesh("cpu", (1,)))
    model.set_requires_gradient_sync(False)
    model(x).sum().backward()
    with internals.fsdp_synchronizing():
        (10 * model(x).sum()).backward()
    model.reshard()
    assert model.bias.grad.full_tensor()[0] == 10
    model.zero_grad(), model.set_requires_gradient_sync(True)
    model(x).sum().backward()
    assert model.bias.grad.full_tensor()[0] == 2


def test_cudnn_is_off_for_a_while():
    with internals.without_cudnn():
        assert not torch.backends.cudnn.enabled
    assert torch.backends.cudnn.enabled


def test_a_sparse_matrix_is_made_without_a_warning():
    matrix = internals.sparse_matrix(np.array([[0, 1], [1, 0]]), np.array([2.0, 3.0]), (2, 2))
    assert matrix.to_dense().tolist() == [[0, 2], [3, 0]]


def test_version():
    tensor = torch.ones(2)
    before = internals.version(tensor)
    tensor.sum()
    assert internals.version(tensor) == before != internals.version(tensor.zero_())


def test_a_tree_map_keeps_the_containers_and_stops_at_given_leaves():
    tree = {"a": [(1, 2), "xyz"]}
    lengths = internals.tree_map(len, tree, is_leaf=lambda part: isinstance(part, tuple))
    assert lengths == {"a": [2, 3]}


def test_operations_on_lists():
    tensors = [torch.tensor([3.0, 4.0]), torch.tensor([2.0])]
    norms = torch.stack(tuple(internals.norms(tensors, torch.float64)))
    assert norms.tolist() == [5, 2] and norms.dtype == torch.float64


def test_leaves_and_what_nodes_receive(x):
    narrow, wide, accumulator = nodes([x.bfloat16().sum()])
    assert internals.leaf(accumulator) is x and internals.leaf(wide) is None
    assert [(tuple(shape), dtype) for shape, dtype in internals.incoming(wide)] == [
        ((3,), torch.bfloat16)
    ]
    assert internals.kind(narrow) != internals.kind(wide)


def test_products_with_a_constant(x):
    constant, test = torch.ones(5, 3), internals.is_product_with_a_constant
    assert holds(constant @ x, test) and holds(constant @ x[:, None], test)
    assert not holds(x[None] @ constant.T, test)


def test_squashed_outputs(x):
    rearranged = x.sigmoid()[None].reshape(3, 1)[:2, 0].clone().double()[[0]].unbind()[0]
    assert internals.is_squashed(rearranged) and internals.is_squashed(x.softmax(0))
    assert not internals.is_squashed(x.sigmoid() - 0.5) and not internals.is_squashed(x[:2])


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpoints(x, reentrant):
    output = checkpoint(torch.sin, x, use_reentrant=reentrant)
    assert holds(output, internals.is_reentrant_checkpoint) == reentrant
    assert holds(output, internals.is_opaque) == reentrant
    assert holds(output, internals.unpack_hooks) != reentrant


def test_a_reentrant_checkpoints_own_backward_can_be_replaced(x):
    calls, output = [], checkpoint(torch.sin, x, use_reentrant=True).sum()

    def stand_in(outputs, cotangents, inputs):
        calls.append((outputs[0].shape, cotangents[0].tolist(), inputs))
        assert not internals.is_engine_thread()  # on a CPU, the caller's thread does the work

    with nested_backward(Survey([output]), stand_in):
        torch.autograd.grad(output, x, allow_unused=True, retain_graph=True)
        x.sum().backward()
    assert calls == [((3,), [1, 1, 1], None)] and x.grad.tolist() == [1, 1, 1]
    with pytest.raises(RuntimeError, match="use_reentrant=True"):  # torch's own is as it was
        torch.autograd.grad(output, x)


def test_which_hooks_hand_their_tensors_back_again(x):
    def answers(output):
        hooks = [hook for node in nodes([output]) for hook in internals.unpack_hooks(node)]
        return {*map(internals.unpacks_again, hooks)}

    contexts = lambda: create_selective_checkpoint_contexts([torch.ops.aten.exp.default])
    replayed = partial(checkpoint, torch.sin, x, use_reentrant=False)
    assert answers(replayed()) == {True} and answers(replayed(context_fn=contexts)) == {False}
    with torch.autograd.graph.save_on_cpu():
        assert answers(x.sin()) == {True}
    with torch.autograd.graph.saved_tensors_hooks(lambda t: [t.detach()], list.pop):
        assert answers(x.sin()) == {False}


def test_selective_checkpoints(x):
    contexts = lambda: create_selective_checkpoint_contexts([torch.ops.aten.exp.default])
    output = checkpoint(torch.exp, x, use_reentrant=False, context_fn=contexts).sum()
    assert Survey([output]).has_selective_checkpoint()
    assert not Survey([checkpoint(torch.exp, x, use_reentrant=False)]).has_selective_checkpoint()


def test_what_a_custom_function_saves_is_found_without_a_replay(x):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(2 * x)
            ctx.more = {"a": [3 * x]}
            return x * x

    output = Square.apply(x)
    assert [t[0] for t in internals.saved_tensors(output.grad_fn)] == [2, 3]
    output = checkpoint(Square.apply, x, use_reentrant=False)
    assert [t[0] for t in internals.saved_tensors(output.grad_fn)] == [3]


def test_versions_can_be_kept():
    before = internals.version(tensor := torch.ones(2))
    with internals.versions_kept([tensor]):
        tensor.zero_()
    assert internals.version(tensor) == before


def test_accumulation_hooks(x):
    with x.register_post_accumulate_grad_hook(print):
        assert internals.has_accumulation_hook(x)
    assert not internals.has_accumulation_hook(x)


def test_fsdp_modules(group, x):
    model = fully_shard(nn.Linear(3, 1), mesh=dist.init_device_mesh("cpu", (1,)))
    params, output = set(model.parameters()), model(x[None]) + 0
    assert params <= set(internals.fsdp_shards())
    assert holds(output, internals.is_python_function) and not holds(output, internals.is_opaque)


def test_joining(group):
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1))
    assert not internals.is_joining(model)
    model.join()
    assert internals.is_joining(model)


def test_lending_reaches_a_layer_with_two_names_and_leaves_no_trace(x):
    layer = nn.Linear(3, 3, bias=False)
    model, own = nn.Sequential(layer, layer, nn.BatchNorm1d(3)), layer.weight
    with internals.lending(model, {"0.weight": 2 * torch.eye(3)}):
        assert model[:2](x).equal(4 * x)
        model(torch.randn(4, 3))
        model.note = "assigned in a forward pass"
    assert layer.weight is own and not model[2].running_mean.any() and not hasattr(model, "note")


def test_what_is_never_compiled():
    inner = internals.never_compiled(lambda: torch.compiler.is_compiling())
    assert not torch.compile(lambda: inner(), backend="eager")() and internals.has_compiled()


@pytest.mark.parametrize("static", [False, True])
def test_static_ddp(group, x, static):
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1), static_graph=static)
    assert holds(model(x), internals.is_static_ddp) == static


def test_compiled_graphs_and_their_donated_buffers(x):
    def twice():
        torch.compiler.reset()
        compiled = torch.compile(lambda x: (x @ x.outer(x)).sin().sum(), backend="aot_eager")
        compiled(x).backward()
        output = compiled(x)
        assert holds(output, internals.is_compiled)
        output.backward(retain_graph=True)

    with torch._functorch.config.patch(donated_buffer=True, enable_autograd_cache=False):
        with pytest.raises(RuntimeError) as caught:
            twice()
        assert internals.is_donated_buffer_error(caught.value)
        internals.allow_repeated_compiled_backward()
        twice()
