"""A device for machines without a GPU. Its tensors live in host memory, and it keeps CUDA's rules for mixing devices.

Importing this changes torch for good, so it is for a process of its own.
"""

import torch
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
torch.__future__.set_swap_module_params_on_conversion(True)  # as on CUDA, `to` keeps the Parameter objects

DEVICE, HOST = torch.device("simulated:0"), torch.device("cpu")
AS_ON_THE_HOST = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
TAKE_HOST_INDICES = ("index", "index_put_", "_index_put_impl_")
TAKE_HOST_NUMBERS = ("fill_", "masked_fill_", "index_fill_", "where", "floor_divide", *TAKE_HOST_INDICES)
aten = torch.ops.aten


def memory_of(storage, device):
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), device, storage.nbytes())
    alias.owner = storage
    return alias


def labelled(tensor, device):
    """The same memory, said to be on that device."""
    if tensor.device == device:
        return tensor
    if device == HOST:
        alias = torch.empty(0, dtype=tensor.dtype, device=HOST)
    else:
        alias = torch._C._acc.create_empty_tensor((0,), tensor.dtype)
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    aten.set_.source_Storage_storage_offset.redispatch(
        AS_ON_THE_HOST, alias, memory_of(tensor.untyped_storage(), device), *layout
    )
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias


def is_pointwise(name):
    family = getattr(aten, name.rstrip("_"), None)
    return family is not None and any(torch.Tag.pointwise in getattr(family, o).tags for o in family.overloads())


def on_the_host(operation, name):
    takes_numbers = name in TAKE_HOST_NUMBERS or is_pointwise(name)
    tensor_places = [k for k, argument in enumerate(operation._schema.arguments) if str(argument.type) == "Tensor"]

    def run(*args, **kwargs):
        checked = (args[0], args[2:]) if name in TAKE_HOST_INDICES else (args, kwargs)
        for tensor in filter(torch.is_tensor, tree_leaves(checked)):
            is_a_number = takes_numbers and not tensor.dim() and not (name.endswith("_") and tensor is args[0])
            if tensor.is_cpu and not is_a_number:
                raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {DEVICE} and cpu")
        if (generator := kwargs.get("generator")) is not None and generator._cdata not in Generator.on_the_device:
            raise RuntimeError(f"Expected a generator on the device in {name}")

        originals = {}

        def down(tensor):
            # An empty result may be resized, which borrowed memory cannot be.
            alias = labelled(tensor, HOST) if tensor.numel() else torch.empty(tensor.shape, dtype=tensor.dtype)
            originals[id(alias)] = tensor, alias
            return alias

        def up(result):
            original, _ = originals.get(id(result), (None, None))
            if original is None:
                return labelled(result, DEVICE)
            return original if original.shape == result.shape else original.set_(labelled(result, DEVICE))

        args, kwargs = tree_map_only(torch.Tensor, down, (args, kwargs))
        if "device" in kwargs:
            kwargs["device"] = HOST
        has_number = any(k < len(args) and not torch.is_tensor(args[k]) for k in tensor_places)
        return tree_map_only(torch.Tensor, up, (operation.overloadpacket if has_number else operation)(*args, **kwargs))

    return run


def in_place(operation):
    """For views, which touch no memory."""
    return lambda *args, **kwargs: operation.redispatch(AS_ON_THE_HOST, *args, **kwargs)


def copy(source, target, non_blocking=False):
    labelled(target, HOST).copy_(labelled(source, HOST))
    return target


def resize(tensor, size, memory_format=None):
    return tensor.set_(labelled(labelled(tensor, HOST).clone().resize_(size), DEVICE))


kernels = torch.library.Library("aten", "IMPL")
kernels.impl("_copy_from", copy, "PrivateUse1")
for flag in ("Conjugate", "Negative"):
    kernels.impl("_copy_from", torch.library.fallthrough_kernel, flag)
for qualified in torch._C._dispatch_get_registrations_for_dispatch_key("CPU"):
    space, _, full_name = qualified.partition("::")
    if space == "aten" and not torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CompositeImplicitAutograd"):
        name, _, overload = full_name.partition(".")
        operation = getattr(getattr(aten, name), overload or "default")
        if operation.is_view or name in ("set_", "is_set_to"):
            kernels.impl(full_name, in_place(operation), "PrivateUse1")
        else:
            kernels.impl(full_name, resize if name == "resize_" else on_the_host(operation, name), "PrivateUse1")


class Generator(torch.Generator):
    """The backend has no generators, so the host's are marked."""

    on_the_device = {}  # noqa: RUF012

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        if torch.device(device).type == DEVICE.type:
            cls.on_the_device[generator._cdata] = generator
        return generator

    @property
    def device(self):
        return DEVICE if self._cdata in self.on_the_device else HOST


def cloned(storage, clone=torch.UntypedStorage.clone):
    """Nor has it an allocator."""
    return memory_of(clone(memory_of(storage, HOST)), storage.device)


torch.Generator = Generator
torch.UntypedStorage.clone = cloned
