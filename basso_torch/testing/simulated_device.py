"""A stand-in for a GPU: tensors that hold CPU data but report the `meta` device.

Like CUDA, it refuses to mix devices and to share memory with the host, and it counts what would make the host
wait: reads, blocking uploads, and operators that synchronize. It refuses what CUDA does slowly or in no set
order, as of torch 2.11, and it tracks the memory in use. It says nothing about the speed of CUDA's own kernels.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
DEVICE = torch.device("meta")
# The size or the value of the result, or whether to raise, has to reach the host.
WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "equal",
    "masked_select",
    "_unique2",
    "unique_dim",
    "bincount",
    "_linalg_check_errors",
    "_linalg_svd",
    "linalg_eig",
    "linalg_lstsq",
    "unique_consecutive",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
UNREPEATABLE = {"scatter_add", "scatter_add_", "index_add", "index_add_"}
LU_FACTORIZATIONS = {"_linalg_solve_ex", "linalg_inv_ex", "linalg_lu_factor_ex"}
SMALL_LU = 16  # Larger matrices go through libraries that wait.
BATCHED_EIGH = 32  # Before torch 2.12, larger matrices are decomposed one at a time.


Watch = Callable[[Any, Any, Any, int], object]


class Simulated(torch.Tensor):
    held: torch.Tensor

    @staticmethod
    def __new__(cls, data: torch.Tensor) -> "Simulated":
        with torch.inference_mode(False):
            layout: dict[str, Any] = {
                "strides": data.stride(),
                "storage_offset": data.storage_offset(),
                "dtype": data.dtype,
            }
            tensor = torch.Tensor._make_wrapper_subclass(cls, data.shape, device=DEVICE, **layout)
        tensor.held = data
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        raise RuntimeError("A simulated tensor was used outside its simulation.")

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Simulated({self.held!r})"


class Kernels(TorchDispatchMode):
    def __init__(self, watch: Watch | None = None) -> None:
        """`watch(operator, arguments, result, waits)` sees every operator that runs on the device."""
        super().__init__()
        self.waits = self.memory = self.peak = 0
        self._watch = watch
        self._storages = set[int]()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        name, composite, mutable = _traits(func)
        if composite:
            with self:  # Inference mode hands over composite operators whole.
                return func.decompose(*args, **kwargs)
        tensors = _tensors([*args, *kwargs.values()])
        on_device = any(isinstance(tensor, Simulated) for tensor in tensors)
        target = kwargs.get("device")
        if not on_device and target != DEVICE:
            return func(*args, **kwargs)

        if on_device:
            self._check(name, args, tensors)
        leaves_device = target is not None and target != DEVICE
        waits = int((on_device and leaves_device) or _blocks_on_upload(name, args, kwargs))
        waits = waits or (_synchronizations(func, name, args) if on_device else 0)
        self.waits += waits
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        owners = {id(tensor.held if isinstance(tensor, Simulated) else tensor): tensor for tensor in tensors}
        args = _mapped(_held, args)
        kwargs = {key: _mapped(_held, value) for key, value in kwargs.items()}
        result = func(*args, **kwargs)
        if name == "_to_copy" and result.data_ptr() == args[0].data_ptr():
            result = result.clone()
        if _writes_conflict(name, args, result):
            raise RuntimeError(f"{name} writes different values to one place, and CUDA writes in no set order.")
        if self._watch is not None:
            self._watch(func, args, result, waits)

        def wrap(leaf: Any) -> Any:
            if not isinstance(leaf, torch.Tensor) or leaves_device:
                return leaf
            if mutable and id(leaf) in owners:
                owner = owners[id(leaf)]
                if owner.shape != leaf.shape:  # Resized in place, as the outputs of some decompositions are.
                    with torch._C._DisableTorchDispatch():
                        owner.data = Simulated(leaf)
                return owner
            self._hold(leaf.untyped_storage())
            return Simulated(leaf)

        return _mapped(wrap, result)

    def _hold(self, storage: Any) -> None:
        if (key := storage._cdata) not in self._storages:
            self._storages.add(key)
            self.memory += storage.nbytes()
            self.peak = max(self.peak, self.memory)
            weakref.finalize(storage, self._release, key, storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        self._storages.discard(key)
        self.memory -= size

    def _check(self, name: str, args: Any, tensors: list[torch.Tensor]) -> None:
        if name in UNREPEATABLE:
            raise RuntimeError(f"{name} does not give the same sums every time on CUDA.")
        if name in ("median", "nanmedian") and len(args) > 1:
            raise RuntimeError(f"{name} along an axis raises on CUDA under deterministic algorithms.")
        if name == "linalg_qr" and args[0].shape[:-2].numel() > 1:
            raise RuntimeError("qr loops over its batch on CUDA.")
        if name == "cholesky_solve" and args[0].shape[:-2].numel() > 1:
            raise RuntimeError("cholesky_solve goes through MAGMA for a batch on CUDA.")
        if name in ("erfinv", "erfinv_"):
            raise RuntimeError("erfinv is compiled at run time on CUDA.")
        if name == "copy_":
            return
        indices = _tensors(args[1]) if name in INDEXING and isinstance(args[0], Simulated) else []
        for tensor in tensors:
            if not isinstance(tensor, Simulated) and tensor.ndim and not any(tensor is index for index in indices):
                raise RuntimeError(f"Expected all tensors to be on the same device in {name}.")


@cache
def _traits(func: Any) -> tuple[str, bool, bool]:
    composite = func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    return func.overloadpacket.__name__, composite, func._schema.is_mutable


def _tensors(nested: Any) -> list[torch.Tensor]:
    """An operator's arguments nest only in lists and tuples, and torch's pytree would double the simulation's time."""
    if isinstance(nested, list | tuple):
        return [tensor for part in nested for tensor in _tensors(part)]
    return [nested] if isinstance(nested, torch.Tensor) else []


def _mapped(function: Callable[[Any], Any], nested: Any) -> Any:
    if isinstance(nested, list | tuple):
        parts = [_mapped(function, part) for part in nested]
        return parts if isinstance(nested, list) else tuple(parts)
    return function(nested)


def _held(leaf: Any) -> Any:
    return leaf.held if isinstance(leaf, Simulated) else leaf


def _writes_conflict(name: str, args: Any, result: Any) -> bool:
    """Whether an indexed write left another value than its own in one of its places."""
    if name in ("scatter", "scatter_") and isinstance(args[3], torch.Tensor):
        written = args[3][tuple(map(slice, args[2].shape))]
        found = result.gather(args[1], args[2])
    elif name in ("index_copy", "index_copy_"):
        written = args[3]
        found = result.index_select(args[1], args[2])
    elif name in INDEXING - {"index"} and not any(args[3:4]):
        written = args[2]
        found = aten.index(result, args[1])
    else:
        return False
    return bool(((written != found) & (written == written)).any())  # NaN differs even from itself.


def _synchronizations(func: Any, name: str, args: Any) -> int:
    if name == "_linalg_eigh":
        one_by_one = args[0].shape[-1] > BATCHED_EIGH and torch.__version__ < "2.12"
        return args[0].shape[:-2].numel() if one_by_one else 1
    if name in LU_FACTORIZATIONS:
        return args[0].shape[-1] > SMALL_LU
    if name == "copy_":
        return not isinstance(args[0], Simulated)
    masked = name in INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    return name in WAITING or masked or func is aten.repeat_interleave.Tensor


def _blocks_on_upload(name: str, args: Any, kwargs: Any) -> bool:
    """Copies from the host wait unless they ask not to. So do host indices, and a number that is put by index."""
    if name == "_to_copy":
        return not isinstance(args[0], Simulated) and not kwargs.get("non_blocking")
    if name == "copy_":
        return not isinstance(args[1], Simulated) and args[1].ndim > 0 and not any(args[2:])
    return name in INDEXING and not all(isinstance(tensor, Simulated) for tensor in _tensors(args[1:]))


class Conversions(TorchFunctionMode):
    """Handles the calls that build or read tensors below the dispatcher."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if (
            func in (torch.tensor, torch.as_tensor)
            and not isinstance(args[0], torch.Tensor)
            and kwargs.get("device") is not None
        ):
            device = kwargs.pop("device")
            return func(*args, **kwargs).to(device)
        if args and isinstance(args[0], Simulated):
            if func is torch.Tensor.new_tensor:
                return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
            if func is torch.Tensor.tolist:
                return args[0].cpu().tolist()
            if func in (torch.Tensor.numpy, torch.Tensor.__array__):
                if not kwargs.get("force"):
                    raise TypeError("Cannot convert a device tensor to NumPy.")
                return args[0].detach().cpu().numpy()
            if func is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor):
                return func(args[0], args[1], torch.tensor(args[2], dtype=args[0].dtype))
        return func(*args, **kwargs)


@contextmanager
def simulation(watch: Watch | None = None) -> Iterator[Kernels]:
    """Make `DEVICE` usable. The value counts `waits` so far, and the `memory` in use with its `peak`, in bytes."""
    with Conversions(), Kernels(watch) as kernels:
        yield kernels
