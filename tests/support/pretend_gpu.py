"""A GPU for machines that have none.

`PretendGpu` computes on the CPU, remembers which storages count as being on the device, and has
them say so. It refuses what CUDA refuses, adds in a new order on each call, and counts memory and
host waits. `ShapesOnly` has no values, so it counts memory at any size. `TensorCores` rounds as
TF32 and bfloat16 do, whenever PyTorch's flags allow it.
"""

import weakref
from contextlib import ExitStack

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Any type but "cpu" takes the package's branches for a GPU, and this one starts no driver.
DEVICE = torch.device("meta")

# They size their output by the data, or check a solver's status on the host.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_linalg_eigh",
    "_linalg_svd",
}
WAITING |= {"_linalg_check_errors", "_unique2", "bincount"}
# CUDA has no deterministic kernel for these, in some release that the package allows.
NEVER_REPEATABLE = {"median", "nanmedian", "kthvalue", "cumsum", "histc", "put_", "bincount"}


def tensors_in(*trees):
    return [each for each in tree_leaves(trees) if isinstance(each, Tensor)]


class Ledger:
    """The storages that are alive on the device. It knows no workspaces, so its peak is a low one."""

    def __init__(self, capacity=float("inf")):
        self.capacity, self.sizes, self.used, self.peak = capacity, {}, 0, 0

    def __contains__(self, tensor):
        return id(tensor.untyped_storage()) in self.sizes

    def enter(self, tensor):
        storage = tensor.untyped_storage()
        if id(storage) in self.sizes:
            return
        self.reach(storage.nbytes())
        self.used += storage.nbytes()
        self.sizes[id(storage)] = storage.nbytes()
        weakref.finalize(storage, self._leave, id(storage))

    def reach(self, extra):
        if self.used + extra > self.capacity:
            raise torch.cuda.OutOfMemoryError("the pretend GPU is out of memory")
        self.peak = max(self.peak, self.used + extra)

    def _leave(self, key):
        self.used -= self.sizes.pop(key)

    def record(self, name, args, result):
        if name in ("sum", "cumsum", "mean") and args[0].dtype == torch.bool:
            self.reach(8 * args[0].numel())  # PyTorch widens the booleans first
        for each in tensors_in(result):
            self.enter(each)


class PretendGpu(ExitStack):
    """`float64=False` is Apple's MPS. `ops`, `launches`, `waits` and `bytes` count what it was asked."""

    def __init__(self, capacity=float("inf"), float64=True):
        super().__init__()
        self.memory, self.float64 = Ledger(capacity), float64
        self.ops, self.launches, self.waits, self.bytes = set(), 0, 0, 0
        # Where the call in progress was told to put its result: True is the device.
        self.destination = None

    def __enter__(self):
        super().__enter__()
        self.enter_context(_Kernels(self))
        self.enter_context(_Placement(self))
        return self


class _Placement(TorchFunctionMode):
    """Answers `.device`, and turns a request for the device into one for the CPU."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, memory = dict(kwargs or {}), self.gpu.memory
        there = bool(args) and isinstance(args[0], Tensor) and args[0] in memory
        if func == Tensor.device.__get__ and there:
            return DEVICE
        if func in (Tensor.numpy, Tensor.__array__) and there:
            raise TypeError("can't convert a tensor on the pretend GPU to NumPy")
        self.gpu.waits += func is Tensor.tolist and there
        if func in (Tensor.to, Tensor.cpu):
            wanted, dtype = self._target(func, args, kwargs, there)
            is_blocking_upload = wanted and not there and not kwargs.get("non_blocking")
            self.gpu.waits += (there and not wanted) or is_blocking_upload
            copy = wanted != there or kwargs.get("copy", False)
            return self._placed(wanted, Tensor.to, args[:1], {"dtype": dtype, "copy": copy})
        if kwargs.get("device") is not None:
            wanted = torch.device(kwargs["device"]) == DEVICE
            self.gpu.waits += wanted and func is torch.tensor
            return self._placed(wanted, func, args, kwargs | {"device": "cpu"})
        return func(*args, **kwargs)

    def _target(self, func, args, kwargs, there):
        if func is Tensor.cpu:
            return False, args[0].dtype
        if args[1:] and isinstance(args[1], Tensor):
            return args[1] in self.gpu.memory, args[1].dtype
        options = {name: value for name, value in kwargs.items() if name != "copy"}
        device, dtype = torch._C._nn._parse_to(*args[1:], **options)[:2]
        return there if device is None else device == DEVICE, dtype or args[0].dtype

    def _placed(self, wanted, func, args, kwargs):
        self.gpu.destination = wanted
        try:
            result = func(*args, **kwargs)
        finally:
            self.gpu.destination = None
        if wanted:
            self.gpu.memory.enter(result)
        return result


class _Kernels(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.calls = gpu, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        gpu, name, kwargs = self.gpu, func.overloadpacket.__name__, kwargs or {}
        given = tensors_in(args, kwargs)
        there = any(each in gpu.memory for each in given)
        if name == "copy_":
            is_upload = args[1] not in gpu.memory and args[1].ndim > 0 and not any(args[2:])
            gpu.waits += there and (args[0] not in gpu.memory or is_upload)
            return func(*args, **kwargs)
        if not (there if gpu.destination is None else gpu.destination):
            return func(*args, **kwargs)
        if gpu.destination is None:
            self._refuse_mixing(func, name, args, given)
        args = self._in_any_order(name, args)
        result = func(*args, **kwargs)
        if not gpu.float64 and any(each.dtype == torch.float64 for each in tensors_in(result)):
            raise TypeError("the pretend GPU has no float64")
        gpu.memory.record(name, args, result)
        gpu.ops.add(func)
        if not func.is_view:
            gpu.launches += 1
            gpu.bytes += sum(map(_bytes_covered, given + tensors_in(result)))
        # A mask sizes the result by its values. An index on the host, such as a list, is uploaded.
        indices = tensors_in(args[1]) if name in ("index", "index_put_") else []
        by_index = any(x.dtype == torch.bool or x not in gpu.memory for x in indices)
        gpu.waits += name in WAITING or by_index
        return result

    def _refuse_mixing(self, func, name, args, given):
        if name in ("index", "index_put_") and args[0] in self.gpu.memory:
            given = tensors_in(args[0], args[2:])  # indices may stay on the host
        if "embedding_bag" in name:
            given = [
                each for each in given if each is not args[2]
            ]  # torch makes the offsets itself
        if any(each.ndim and each not in self.gpu.memory for each in given):
            raise RuntimeError(f"{func} expected all tensors to be on the same device")

    def _in_any_order(self, name, args):
        """Atomic adds land in no fixed order, unless deterministic algorithms are asked for."""
        floats = bool(args) and isinstance(args[0], Tensor) and args[0].is_floating_point()
        if torch.are_deterministic_algorithms_enabled():
            if floats and name in NEVER_REPEATABLE:
                raise RuntimeError(f"{name} has no deterministic implementation")
            if name.startswith("scatter") and isinstance(args[3], Tensor):
                target, index = (x.shape[: args[1]] + x.shape[args[1] :][1:] for x in args[0:3:2])
                if target != index:
                    raise RuntimeError(f"deterministic {name} needs an index of its target's shape")
        elif floats and name in ("scatter_add_", "index_add_") and args[2].numel():
            self.calls += 1
            target, axis, index, source = args[:4]
            shift = 7919 * self.calls % source.shape[axis]
            index = index.roll(shift, axis if name == "scatter_add_" else 0)
            return (target, axis, index, source.roll(shift, axis), *args[4:])
        return args


def _bytes_covered(tensor):
    """Count the bytes that reading a tensor takes. A broadcast or overlapping view has fewer."""
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())


class ShapesOnly(TorchDispatchMode):
    """Counts the memory of calls on empty tensors on `DEVICE`. Every check of a value passes.

    A count that is read back is taken to be as high as it can be, which is the worst case.
    """

    def __init__(self, capacity=float("inf")):
        super().__init__()
        self.memory, self.waits, self._last_test = Ledger(capacity), 0, None
        self._layouts = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        there = any(each.is_meta for each in tensors_in(args))
        self._last_test = name if name in ("all", "any") else self._last_test
        if there and name == "_local_scalar_dense":
            self.waits += 1
            return self._last_test == "all"
        if there and name == "_to_copy" and kwargs.get("device") == torch.device("cpu"):
            self.waits += 1
            value = 1 << 40 if args[0].dtype == torch.long else 0
            return torch.full(args[0].shape, value, dtype=kwargs.get("dtype") or args[0].dtype)
        if there and name == "nonzero":
            self.waits += 1
            return self._listed(args[0])
        if there and name == "copy_" and not args[0].is_meta:
            return args[0]
        result = self._remembered(func, args, kwargs) if there else func(*args, **kwargs)
        self.waits += there and name in WAITING
        self.memory.record(
            name if there else "", args, [x for x in tensors_in(result) if x.is_meta]
        )
        return result

    def _listed(self, flags):
        places = torch.empty(flags.numel(), flags.ndim, dtype=torch.long, device=DEVICE)
        self.memory.enter(places)
        return places

    def _remembered(self, func, args, kwargs):
        """torch works out each shape in slow Python, and chunks repeat the same shapes."""
        if func.is_view or "out" in kwargs:
            return func(*args, **kwargs)
        key = func, _signature(args), _signature(tuple(kwargs.items()))
        if key in self._layouts:
            layout = self._layouts[key]
            return args[0] if layout is None else torch.empty_strided(**layout, device=DEVICE)
        result = func(*args, **kwargs)
        if isinstance(result, Tensor) and result.is_meta:
            layout = {"size": result.shape, "stride": result.stride(), "dtype": result.dtype}
            if result is args[0] and "squeeze" not in str(func):
                self._layouts[key] = None
            elif (
                func._schema.returns[0].alias_info is None
                and func != torch.ops.aten._unsafe_view.default
            ):
                self._layouts[key] = layout
        return result


def _signature(value):
    if isinstance(value, Tensor):
        return value.shape, value.stride(), value.dtype
    return (
        tuple(map(_signature, value)) if isinstance(value, tuple | list) else (type(value), value)
    )


class TensorCores(TorchDispatchMode):
    """Rounds the factors of float32 products as the flags allow, or `always` to this many bits."""

    def __init__(self, always=None):
        super().__init__()
        self.always, self.rounded = always, 0

    def _bits(self, name):
        if self.always:
            return self.always
        if name == "convolution":
            return 10  # cuDNN's default
        if hasattr(torch.backends, "fp32_precision"):
            flags = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
            return min({"tf32": 10, "bf16": 7}.get(each.fp32_precision, 23) for each in flags)
        return {"high": 10, "medium": 7}.get(torch.get_float32_matmul_precision(), 23)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, args = func.overloadpacket.__name__.rstrip("_"), list(args)
        first = {"mm": 0, "bmm": 0, "convolution": 0, "addmm": 1, "baddbmm": 1}.get(name)
        if first is not None and args[first].dtype == torch.float32 and self._bits(name) < 23:
            self.rounded += 1
            for place in (first, first + 1):
                fraction, exponent = torch.frexp(args[place])
                steps = 2.0 ** (self._bits(name) + 1)
                args[place] = torch.ldexp((fraction * steps).round() / steps, exponent)
        return func(*args, **(kwargs or {}))
