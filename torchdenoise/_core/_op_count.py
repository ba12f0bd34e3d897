"""Counting the ops of a call, and those that would make the host wait for a GPU."""

from collections import Counter
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# These read a value, size their output by the data, or check a solver's status on the host.
_WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "bincount",
    "_linalg_eigh",
    "_linalg_svd",
    "_linalg_check_errors",
}


class OpCount(TorchDispatchMode):
    """A context that counts every op but views, which launch nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.ops: Counter[Any] = Counter()
        self.dtypes: set[torch.dtype] = set()
        self.waits = 0

    @property
    def total(self) -> int:
        return self.ops.total()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.ops[func] += 1
        name = func.overloadpacket.__name__
        masked = name.startswith("index") and isinstance(args[1], list | tuple)
        masked = masked and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.waits += name in _WAITING or masked or _is_blocking_copy(name, args, kwargs, result)
        self.dtypes |= {
            leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)
        }
        return result


def _is_blocking_copy(name: str, args: Any, kwargs: Any, result: Any) -> bool:
    """Say whether an op copies between the host and a device, and waits until that is done."""
    if name == "_to_copy":
        return args[0].device != result.device and not (kwargs or {}).get("non_blocking")
    return name == "copy_" and args[0].device != args[1].device and not any(args[2:])
