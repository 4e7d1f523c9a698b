"""A device that is not the CPU, without a GPU. Like one, it keeps its tensors from numpy and from
the CPU's tensors, so a missing `.cpu()` or `device=` fails."""

import torch
from torch.overrides import TorchFunctionMode

DEVICE = "ipu"  # a name that torch knows, and has no code for
Tensor = torch.Tensor


class Abroad(Tensor):
    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        return Tensor.__torch_function__(function, (Tensor,), args, kwargs)


def _tensors(values):
    for each in values:
        if isinstance(each, list | tuple):
            yield from _tensors(each)
        elif isinstance(each, Tensor):
            yield each


def _as(kind, result):
    if isinstance(result, Tensor):
        return result if type(result) is kind else result.as_subclass(kind)
    if isinstance(result, tuple) and list(_tensors(result)):
        return type(result)([_as(kind, each) for each in result])
    return result


class Foreign(TorchFunctionMode):
    """It holds on this thread only. `calls` counts the operations on the device."""

    calls = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        given = list(_tensors([*args, *kwargs.values()]))
        is_abroad = any(isinstance(each, Abroad) for each in given)
        if is_abroad and name == "__get__" and function.__self__.__name__ in ("device", "is_cpu"):
            return function.__self__.__name__ == "device" and torch.device(DEVICE)
        if is_abroad and name in ("numpy", "__array__"):
            raise TypeError("a tensor on the device was given to numpy")
        if name == "to" and isinstance(args[1], str | torch.device):
            args, kwargs["device"] = args[:1], args[1]
        if name == "cpu" or kwargs.get("device"):
            is_abroad = str(kwargs.get("device")) == DEVICE
            kwargs |= {} if name == "cpu" else {"device": "cpu"}
        elif is_abroad and name != "to":
            is_indexed = name in ("__getitem__", "__setitem__")  # indices may be anywhere
            mixed = _tensors([args[0], *args[2:]]) if is_indexed else given
            if any(type(each) is Tensor and each.ndim for each in mixed):
                raise RuntimeError(f"{name} was given tensors on two devices")
        self.calls += is_abroad
        return _as(Abroad if is_abroad else Tensor, function(*args, **kwargs))
