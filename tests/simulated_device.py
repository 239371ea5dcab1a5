"""A second torch device, "sim", that computes real values on the CPU and is as strict as CUDA.

    with simulated_device() as dev:
        study = mfbo.Study(..., device=dev)
        with counting() as count:
            study.ask()
        print(count.launches, count.syncs, count.uploads, count.sites.most_common(5))

It raises on mixed devices (0-dim CPU operands of pointwise operators and CPU indices are allowed), on
`.numpy()`, on a CPU generator for a device tensor, and on what `torch.use_deterministic_algorithms` documents as
varying on CUDA. Of those, a scatter is refused only if two of its terms meet, as it otherwise has no order. Random
numbers drawn on it come from a stream of its own, which `torch.manual_seed` seeds and `torch.default_generator` does
not, as on CUDA. It does not model CUDA's rounding, memory, pickling, missing kernels, or syncs hidden inside kernels
other than those in `_WAITS`.
An error within a backward pass ends the process. Registering torch's PrivateUse1 backend cannot be undone, so
tests should use it in a process of their own.
"""

import contextlib
import functools
import sys
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration

aten, CPU, NAME = torch.ops.aten, torch.device("cpu"), "sim"
_WAITS = {
    "_local_scalar_dense", "nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "equal",
    "allclose", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv", "bincount",
    "cholesky_inverse",
}  # fmt: skip
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_SCALARS = {
    "fill_",
    "fill",
    "masked_fill",
    "masked_fill_",
    "index_fill",
    "index_fill_",
    "linspace",
    "floor_divide",
}
_FREE = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
    "_unsafe_view",
    "_local_scalar_dense",
}
_STREAM = torch.Generator()


def _sums_meet(name, target, dim, index, source, *_, **__):
    counts = getattr(aten, name)(torch.zeros_like(target), dim, index, (source != 0).to(target))
    return target.is_floating_point() and bool((counts > 1).any())


def _reductions_meet(target, dim, index, source, reduce, **_):
    return reduce == "prod" or (reduce in ("sum", "mean") and _sums_meet("scatter_add", target, dim, index, source))


def _differ(written, values):
    return not ((written == values) | (values != values)).all()


def _puts_meet(target, indices, values, accumulate=False, *_, **__):
    """With `accumulate`, CUDA sorts the indices first."""
    if accumulate or values.numel() < 2:
        return False
    written = aten.index(aten.index_put(target, indices, values), indices)
    return _differ(written, values)


def _scatters_meet(target, dim, index, source, **_):
    if not isinstance(source, torch.Tensor):
        return False
    return _differ(target.scatter(dim, index, source).gather(dim, index), source[tuple(map(slice, index.shape))])


def _copies_meet(target, dim, index, source):
    return _differ(target.index_copy(dim, index, source).index_select(dim, index), source)


# From an operator's arguments, whether its result on CUDA may vary, or torch's deterministic mode refuses it.
REFUSALS = {
    "cumsum": lambda values, *_, dtype=None, **__: (dtype or values.dtype).is_floating_point,
    **dict.fromkeys(("median", "nanmedian"), lambda values, *dim, **_: bool(dim)),
    "bincount": lambda values, weights=None, *_, **__: weights is not None,
    **dict.fromkeys(("histc", "put", "index_reduce"), lambda *_, **__: True),
    **{name: functools.partial(_sums_meet, name) for name in ("scatter_add", "index_add")},
    "scatter_reduce": _reductions_meet,
    **dict.fromkeys(("index_put", "_index_put_impl"), _puts_meet),
    "scatter": _scatters_meet,
    "index_copy": _copies_meet,
}


@dataclass
class Count:
    """Operators launched, waits for the device, copies to it, and the lines that waited."""

    launches: int = 0
    syncs: int = 0
    uploads: int = 0
    sites: Counter = field(default_factory=Counter)


_COUNTS: list[Count] = []


@contextlib.contextmanager
def counting():
    """Count what happens on the device within the block."""
    _COUNTS.append(Count())
    try:
        yield _COUNTS[-1]
    finally:
        _COUNTS.pop()


def _note(kind, what=""):
    for count in _COUNTS:
        setattr(count, kind, getattr(count, kind) + 1)
    if kind != "launches" and _COUNTS:
        frame = sys._getframe()
        while frame.f_back and "/mfbo/" not in frame.f_code.co_filename:
            frame = frame.f_back
        for count in _COUNTS:
            count.sites[f"{frame.f_code.co_filename.split('/mfbo/')[-1]}:{frame.f_lineno} {what}"] += 1


class SimTensor(torch.Tensor):
    """Reports the simulated device, and keeps its numbers in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    @staticmethod
    def __new__(cls, host):
        self = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=torch.device(NAME, 0)
        )
        self.host = host
        return self

    @property
    def data(self):
        return torch.Tensor.data.__get__(self)

    @data.setter
    def data(self, value):
        torch.Tensor.data.__set__(self, value)
        self.host = value.host

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("can't convert sim:0 device type tensor to numpy. Use Tensor.cpu() first.")

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        if not self.is_leaf:
            raise RuntimeError("Only graph leaves support the deepcopy protocol.")
        twin = memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__.update({key: value for key, value in self.__dict__.items() if key != "host"})
        return twin

    def __repr__(self):
        return f"sim({self.host!r})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))


def _mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    return type(value)([_mapped(function, v) for v in value]) if type(value) in (list, tuple) else value


@functools.cache
def _facts(op):
    name = op.overloadpacket.__name__
    scalars = name in _TAKE_SCALARS or (torch.Tag.pointwise in op.tags and name not in ("clamp", "clamp_", "lerp"))
    scalars |= name.rstrip("_") in ("eq", "ne", "lt", "le", "gt", "ge", "add", "sub", "mul", "div", "rsub", "where")
    random = torch.Tag.nondeterministic_seeded in op.tags
    return name, scalars, op.is_view or name in _FREE, random, op._schema.is_mutable


def _check(op, name, scalars, args, strangers):
    if name == "copy_":
        if strangers:
            _note("uploads", "upload") if isinstance(args[0], SimTensor) else _note("syncs", "download")
        return
    if name in _INDEXING:
        if not isinstance(args[0], SimTensor):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        indices = [i for i in args[1] if i is not None]
        filled = name != "index" and args[2].numel() == 1 and len(indices) == 1
        for index in indices:
            if not isinstance(index, SimTensor):
                _note("uploads", "index upload")
            elif index.dtype == torch.bool and not filled:
                _note("syncs", "mask")
        strangers, scalars = [t for t in strangers if not any(t is i for i in indices)], True
    if any(t.dim() or not scalars or (name.endswith("_") and t is args[0]) for t in strangers):
        raise RuntimeError(f"Expected all tensors to be on the same device, but found sim:0 and cpu, in {op}")


@contextlib.contextmanager
def _own_stream():
    saved = torch.get_rng_state()
    torch.set_rng_state(_STREAM.get_state())
    try:
        yield
    finally:
        _STREAM.set_state(torch.get_rng_state())
        torch.set_rng_state(saved)


def _run(op, *args, **kwargs):
    (name, scalars, free, random, mutable), strangers, owners = _facts(op), [], {}

    def unwrap(t):
        host = t.host if isinstance(t, SimTensor) else t
        if host is t:
            strangers.append(t)
        owners[id(host)] = t
        return host

    def wrap(host):
        t = owners.get(id(host)) if mutable else None
        if t is None:
            return SimTensor(host)
        if isinstance(t, SimTensor) and (t.shape != host.shape or t.stride() != host.stride()):
            with torch.no_grad():
                t.data = SimTensor(host)
        return t

    if name == "_has_compatible_shallow_copy_type":
        return all(isinstance(t, SimTensor) for t in args)
    plain, options = _mapped(unwrap, args), {key: _mapped(unwrap, value) for key, value in kwargs.items()}
    if strangers or name in _INDEXING:
        _check(op, name, scalars, args, strangers)
    if (varies := REFUSALS.get(name.rstrip("_"))) and varies(*plain, **options):
        raise RuntimeError(f"{op} is not deterministic on CUDA")
    if options.get("generator") is not None:
        raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
    target = options.get("device")
    if target is not None:
        options["device"] = CPU
    if random:
        with _own_stream():
            result = op(*plain, **options)
    else:
        result = op(*plain, **options)
    if target is not None and target.type == "cpu":
        if name == "_to_copy":
            _note("syncs", "download")
        return result
    if name in _WAITS:
        _note("syncs", name)
    if not free:
        _note("launches")
    return _mapped(wrap, result)


class _Backend(getattr(backend_registration, "_DummyBackendModule", object)):  # An older torch has no such device.
    def manual_seed_all(self, seed):
        _STREAM.manual_seed(seed)

    def get_rng_state(self, device=None):
        return _STREAM.get_state()

    def set_rng_state(self, state, device=None):
        _STREAM.set_state(state)


@functools.cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Backend())
    library = torch.library.Library("aten", "IMPL")
    factories = "empty empty_strided zeros ones full eye arange linspace logspace scalar_tensor rand randn randint"
    for name in (*factories.split(), "randperm", "tril_indices", "triu_indices"):
        for overload in getattr(aten, name).overloads():
            op = getattr(getattr(aten, name), overload)
            if any(a.name == "device" for a in op._schema.arguments) and "names" not in overload:
                library.impl(op, functools.partial(_run, op), "PrivateUse1")

    def copy_from(source, destination, non_blocking=False):  # torch.tensor(..., device=) bypasses __torch_dispatch__.
        return _run(aten.copy_.default, destination, source)

    library.impl("_copy_from", copy_from, "PrivateUse1")
    library.impl("_local_scalar_dense", functools.partial(_run, aten._local_scalar_dense.default), "PrivateUse1")
    return library


@contextlib.contextmanager
def simulated_device():
    """The simulated device. Backward passes within the block stay on the calling thread."""
    _register()
    with torch.autograd.set_multithreading_enabled(False):
        yield torch.device(NAME, 0)
