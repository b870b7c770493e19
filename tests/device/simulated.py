"""A strict simulated accelerator, "sim": plain tensors on PrivateUse1, backed by host memory.

As on CUDA, it refuses to mix with CPU tensors, runs autograd on a thread of its own, and has its
own random generator. It notes each operation that would make the host wait for a GPU:

    read      a copy to the host
    answer    an operation whose result the host needs, such as `.item()` or `nonzero`
    send      a blocking copy from the host

It has no sparse tensors, autocast, streams or plain pickling. `module.to()` makes new parameters,
and an exception inside a backward pass can abort the process. Importing this file changes the
process for good, so it needs a process of its own.
"""

import contextlib
import functools
from dataclasses import dataclass

import torch
from torch.utils import backend_registration

NAME = "sim"
CPU = torch.device("cpu")
aten = torch.ops.aten

_generator = torch.Generator().manual_seed(1)
_CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_READS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "bincount"}
_READS |= {"_unique", "_unique2", "unique_dim", "unique_consecutive"}
_READS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Beside the pointwise operations, these take a CPU tensor that has no dimensions.
_TAKE_SCALARS = {"fill_", "fill", "masked_fill_", "masked_fill", "where", "index_fill_", "rsub"}
_TAKE_SCALARS |= {"floor_divide", "complex", "_fused_adam_", "_fused_adamw_", "_fused_sgd_"}
_TAKE_SCALARS |= _INDEXING
# The arguments that TF32 rounds.
_FACTORS = {
    "mm": (0, 1),
    "bmm": (0, 1),
    "addmm": (1, 2),
    "addmm_": (1, 2),
    "convolution": (0, 1),
    "convolution_backward": (0, 1, 2),
}


@dataclass
class Options:
    has_float64: bool = True  # MPS has none
    tf32: bool = False
    on_wait: object = None  # is called with the kind of wait, and the bytes of its tensor


options = Options()


@contextlib.contextmanager
def switched(**changes):
    before = dict(vars(options))
    vars(options).update(changes)
    try:
        yield
    finally:
        vars(options).update(before)


class _DeviceModule(backend_registration._DummyBackendModule):
    _initialized = True  # or else checkpoints would not keep its random state

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed + 1)

    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, _):
        return contextlib.nullcontext()


backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
DEVICE = torch.device(NAME, 0)


def on_the_host(tensor):
    """Return a CPU tensor that shares a simulated one's memory. This counts as no wait."""
    host = torch.empty(0, dtype=tensor.dtype, device=CPU)
    host.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return host.conj() if tensor.is_conj() else host


def _device_storage(host):
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host  # keeps the memory alive
    return storage


def _pointed_at(tensor, storage, like):
    with torch._C._AutoDispatchBelowADInplaceOrView():
        aten.set_.source_Storage_storage_offset.redispatch(
            _CPU_KERNELS, tensor, storage, like.storage_offset(), like.shape, like.stride()
        )
    return tensor


def _mapped(function, nested):
    """torch's tree map would double the time of each operation."""
    if type(nested) in (list, tuple):
        return type(nested)([_mapped(function, item) for item in nested])
    return function(nested)


class _Arguments:
    """Takes one operation's tensors to the host, and its results back."""

    def __init__(self):
        self.from_the_cpu = []
        self.originals = {}  # of the simulated tensors, by the id of their host copies
        self._storages = {}

    def down(self, argument):
        if isinstance(argument, torch.device):
            return CPU
        if not isinstance(argument, torch.Tensor):
            return getattr(argument, "host", argument)
        if argument.is_cpu:
            self.from_the_cpu.append(argument)
            return argument
        host = on_the_host(argument)
        storage = argument.untyped_storage()
        self.originals[id(host)] = (argument, host)
        self._storages[storage.host._cdata] = storage
        return host

    def up(self, result):
        if not isinstance(result, torch.Tensor) or _is_among(result, self.from_the_cpu):
            return result
        if not options.has_float64 and result.dtype in (torch.float64, torch.complex128):
            raise TypeError("Cannot convert a sim Tensor to float64 dtype, as the device lacks it")
        host = result.untyped_storage()
        storage = self._storages.get(host._cdata)
        if storage is None or storage.data_ptr() != host.data_ptr():
            storage = _device_storage(host)
        if id(result) not in self.originals:
            empty = torch._C._acc.create_empty_tensor((0,), result.dtype)
            return _pointed_at(empty, storage, result)
        original, _ = self.originals[id(result)]
        has_its_form = (original.shape, original.stride()) == (result.shape, result.stride())
        if has_its_form and storage is original.untyped_storage():
            return original
        return _pointed_at(original, storage, result)


def _is_among(tensor, tensors):
    return any(tensor is other for other in tensors)


def _wait(kind, tensor):
    if options.on_wait is not None:
        options.on_wait(kind, tensor.nbytes)


class _Kernel:
    """Runs one of torch's operations on the host, under the rules of a GPU."""

    def __init__(self, operation, name, takes_scalars):
        self._operation = operation
        self._name = name
        self._takes_scalars = takes_scalars
        self._is_random = torch.Tag.nondeterministic_seeded in operation.tags
        self._reads = name in _READS or operation is aten.repeat_interleave.Tensor

    def __call__(self, *given, **keywords):
        arguments = _Arguments()
        positional = _mapped(arguments.down, given)
        named = {key: _mapped(arguments.down, value) for key, value in keywords.items()}
        leaves = self._name == "_to_copy" and keywords.get("device") == CPU
        if self._name == "_foreach_norm":  # CUDA takes a slow path on mixed lists
            arguments.from_the_cpu.clear()
        if leaves:
            _wait("read", given[0])
        elif self._reads:
            _wait("answer", given[0])
        elif self._name in ("copy_", "_to_copy") and arguments.from_the_cpu:
            self._note_copy(given, keywords)
        else:
            self._check_devices(given, named, arguments)

        result = self._run(positional, named)
        if self._name == "_foreach_norm":
            pairs = zip(result, given[0], strict=True)
            return [norm if tensor.is_cpu else arguments.up(norm) for norm, tensor in pairs]
        return result if leaves else _mapped(arguments.up, result)

    def _note_copy(self, given, keywords):
        if self._name == "copy_" and given[0].is_cpu:
            _wait("read", given[0])
        elif not (keywords.get("non_blocking") or given[2:3] == (True,)):
            _wait("send", given[0])

    def _check_devices(self, given, named, arguments):
        name = self._name
        indices = [index for index in given[1] if index is not None] if name in _INDEXING else []
        for index in indices:
            if index.is_cpu:
                _wait("send", index)
            elif index.dtype == torch.bool:
                _wait("answer", index)
        if not arguments.originals or name.endswith("_like"):
            return
        written = given[0] if name.endswith("_") or indices else named.get("out")
        for tensor in arguments.from_the_cpu:
            is_scalar = self._takes_scalars and not tensor.dim() and tensor is not written
            is_ignored = name == "cat" and tensor.shape == (0,)
            if not (is_scalar or is_ignored or _is_among(tensor, indices)):
                raise RuntimeError(
                    "Expected all tensors to be on the same device, but found sim:0 and cpu, in "
                    f"{self._operation}"
                )

    def _run(self, positional, named):
        factors = _FACTORS.get(self._name, ()) if options.tf32 else ()
        if factors and positional[0].dtype == torch.float32:
            positional = [_as_tf32(a) if at in factors else a for at, a in enumerate(positional)]
        if not self._is_random:
            return self._operation(*positional, **named)
        if named.get("generator") is not None:
            raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
        cpu_state = torch.get_rng_state()
        torch.set_rng_state(_generator.get_state())
        try:
            return self._operation(*positional, **named)
        finally:
            _generator.set_state(torch.get_rng_state())
            torch.set_rng_state(cpu_state)


def _as_tf32(tensor):
    """Round to ten bits after the point."""
    bits = tensor.contiguous().view(torch.int32)
    return ((bits + 0x1000) & ~0x1FFF).view(torch.float32)


def _takes_scalars(name, overload):
    if name in _TAKE_SCALARS or name.startswith("_foreach"):
        return True
    for variant in {name, name.removesuffix("_")}:  # an in-place operation may lack the tag
        operation = getattr(getattr(aten, variant, None), overload, None)
        if torch.Tag.pointwise in getattr(operation, "tags", ()):
            return True
    return False


def _register(library, full_name):
    has_kernel = functools.partial(torch._C._dispatch_has_kernel_for_dispatch_key, full_name)
    if not full_name.startswith("aten::") or has_kernel("CompositeImplicitAutograd"):
        return
    name, _, overload = full_name.removeprefix("aten::").partition(".")
    overload = overload or "default"
    operation = getattr(getattr(aten, name), overload)
    is_view_in_place = torch.Tag.inplace_view in operation.tags and name not in ("set_", "resize_")
    if operation.is_view or is_view_in_place:
        if has_kernel("CPU"):  # a view touches no memory, so the CPU's own kernel does
            kernel = functools.partial(operation.redispatch, _CPU_KERNELS)
            library.impl(operation, kernel, "PrivateUse1")
        return
    keys = ("CPU", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
    if any(map(has_kernel, keys)):
        kernel = _Kernel(operation, name, _takes_scalars(name, overload))
        library.impl(operation, kernel, "PrivateUse1")


_library = torch.library.Library("aten", "IMPL")
for _full_name in torch._C._dispatch_get_all_op_names():
    _register(_library, _full_name)

# There is no allocator, so storages are copied and loaded by way of the host.
_plain_clone = torch.UntypedStorage.clone


def _cloned(storage):
    if hasattr(storage, "host"):
        return _device_storage(storage.host.clone())
    return _plain_clone(storage)


torch.UntypedStorage.clone = _cloned
torch.serialization.register_package(
    1,
    lambda storage: str(DEVICE) if storage.device.type == NAME else None,
    lambda storage, location: _device_storage(storage) if location.startswith(NAME) else None,
)
