"""Complex operations in real arithmetic. A complex tensor is held as two real ones, its planes.

Inductor generates no code for complex numbers, and leaves matrix products to a library. So each operation that the
receivers use often has a rule here, and a small product becomes a multiplication and a sum, which fuse with their
neighbours. Any other operation is left to torch's own complex routine, which is slower but just as right.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._inductor.inductor_prims import force_stride_order
from torch._prims_common import make_contiguous_strides_for

aten = torch.ops.aten

LARGEST_FUSED_PRODUCT = 1 << 16
"""A product with more terms than this, for each matrix, is left to BLAS."""
LONG_AXIS = 8
"""An axis of this length is worth the processor's vector instructions."""


@dataclass(frozen=True)
class Planes:
    """The complex tensor re + j·im.

    Attributes:
        pairs: the same numbers as one real tensor (..., 2), if they are at hand in that form.
    """

    re: Tensor
    im: Tensor
    pairs: Tensor | None = None

    @staticmethod
    def of_pairs(pairs: Tensor) -> "Planes":
        return Planes(pairs[..., 0], pairs[..., 1], pairs)

    def as_pairs(self) -> Tensor:
        if self.pairs is not None:
            return self.pairs
        return torch.stack([self.re, self.im], dim=-1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Planes":
        return Planes(function(self.re), function(self.im))


Value = Planes | Tensor | complex
RULES: dict[Any, Callable[..., Any]] = {}
"""For each operation, what to do if an argument or its result is complex. A rule may return NotImplemented."""


def rule(*ops: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(ops, function))
        return function

    return register


def is_complex(x: Value) -> bool:
    return isinstance(x, Planes | complex)


def parts(x: Any) -> tuple[Any, Any]:
    """The real and the imaginary part of a tensor or a number."""
    if isinstance(x, Planes):
        return x.re, x.im
    if isinstance(x, Tensor):
        return x, torch.zeros_like(x)
    return x.real, x.imag


def stored(x: Any) -> Any:
    """x, which Inductor is to write to memory in the order of its axes.

    Left to itself, Inductor computes an entry anew wherever it is used, and reads it in any order that it lies in.
    """
    if isinstance(x, Planes):
        return x.map(stored)
    if not isinstance(x, Tensor) or x.ndim == 0:
        return x
    return force_stride_order(x, make_contiguous_strides_for(x.shape))


# Operations that are linear over the real numbers act on each plane alone.


def _on_each_plane(op: Any, x: Planes, *args: Any, **kwargs: Any) -> Any:
    if kwargs.get("dtype") is not None:
        return NotImplemented
    re, im = op(x.re, *args, **kwargs), op(x.im, *args, **kwargs)
    if isinstance(re, Tensor):
        return Planes(re, im)
    return [Planes(*pair) for pair in zip(re, im, strict=True)]


for _op in (
    *(aten.permute.default, aten.transpose.int, aten.t.default, aten.expand.default, aten.unsqueeze.default),
    *(aten.squeeze.dim, aten.squeeze.dims, aten.squeeze.default, aten.slice.Tensor, aten.select.int, aten.unbind.int),
    *(aten.split.Tensor, aten.split_with_sizes.default, aten.diagonal.default, aten.diag_embed.default),
    *(aten.repeat.default, aten.flip.default, aten.index.Tensor, aten.index_select.default, aten.gather.default),
    *(aten.sum.default, aten.sum.dim_IntList, aten.mean.default, aten.mean.dim, aten.neg.default),
    *(aten.triu.default, aten.tril.default, aten.zeros_like.default, aten.new_zeros.default),
    *(aten.select_backward.default, aten.slice_backward.default, aten.diagonal_backward.default),
):
    RULES[_op] = partial(_on_each_plane, _op)


def _on_both_planes(op: Any, x: Value, y: Value, *args: Any) -> Planes:
    (x_re, x_im), (y_re, y_im) = parts(x), parts(y)
    return Planes(op(x_re, y_re, *args), op(x_im, y_im, *args))


for _op in (aten.slice_scatter.default, aten.select_scatter.default, aten.diagonal_scatter.default, aten.copy.default):
    RULES[_op] = partial(_on_both_planes, _op)


@rule(aten.alias.default, aten.detach.default, aten.clone.default)
def _same(x: Planes, memory_format: Any = None) -> Planes:
    return x


@rule(aten.view.default, aten._unsafe_view.default)
def _reshape(x: Planes, shape: list[int]) -> Planes:
    if x.pairs is not None:
        return Planes.of_pairs(x.pairs.reshape(*shape, 2))
    return x.map(lambda plane: plane.reshape(shape))


@rule(aten._to_copy.default)
def _convert(x: Planes | Tensor, dtype: torch.dtype | None = None, **_: Any) -> Any:
    if dtype is None:
        return x
    if not dtype.is_complex:
        return ~_is_zero(x) if dtype == torch.bool else NotImplemented
    return Planes(*parts(x)).map(lambda plane: plane.to(dtype.to_real()))


@rule(aten.new_ones.default)
def _ones(x: Planes, shape: list[int], dtype: torch.dtype | None = None, **_: Any) -> Any:
    if dtype is not None:
        return NotImplemented
    return Planes(x.re.new_ones(shape), x.re.new_zeros(shape))


@rule(aten.cat.default)
def _concatenate(tensors: list[Value], dim: int = 0) -> Planes:
    re, im = zip(*map(parts, tensors), strict=True)
    return Planes(torch.cat(re, dim), torch.cat(im, dim))


@rule(aten.stack.default)
def stack(tensors: list[Value], dim: int = 0) -> Planes:
    re, im = zip(*map(parts, tensors), strict=True)
    return Planes(torch.stack(re, dim), torch.stack(im, dim))


@rule(aten.constant_pad_nd.default)
def _pad(x: Planes, widths: list[int], value: complex = 0) -> Planes:
    return Planes(torch.constant_pad_nd(x.re, widths, value.real), torch.constant_pad_nd(x.im, widths, value.imag))


@rule(aten.where.self)
def _where(condition: Tensor, x: Value, y: Value) -> Planes:
    return _on_both_planes(partial(torch.where, condition), x, y)


@rule(aten.masked_fill.Scalar)
def _masked_fill(x: Planes, mask: Tensor, value: complex) -> Planes:
    return _where(mask, value, x)


# Between complex and real tensors.

RULES[aten.view_as_complex.default] = Planes.of_pairs
RULES[aten.view_as_real.default] = Planes.as_pairs
RULES[aten.complex.default] = lambda re, im: Planes(*torch.broadcast_tensors(re, im))
RULES[aten.abs.default] = lambda x: torch.hypot(x.re, x.im)
RULES[aten.angle.default] = lambda x: torch.atan2(x.im, x.re)


@rule(aten.logical_not.default)
def _is_zero(x: Any) -> Tensor:
    return (x.re == 0) & (x.im == 0)


# Arithmetic.


@rule(aten._conj.default, aten._conj_physical.default, aten.conj_physical.default)
def conjugate(x: Planes) -> Planes:
    return Planes(x.re, -x.im)


@rule(aten.mul.Tensor, aten.mul.Scalar)
def _broadcast_and_multiply(x: Any, y: Any) -> Planes:
    """A factor that is broadcast is stored first, because each of its entries is used many times."""
    x_shape, y_shape = _shape(x), _shape(y)
    shape = torch.broadcast_shapes(x_shape, y_shape)
    if x_shape.numel() < shape.numel():
        x = stored(x)
    if y_shape.numel() < shape.numel():
        y = stored(y)
    return multiply(x, y)


def _shape(x: Value) -> torch.Size:
    if isinstance(x, Planes):
        return x.re.shape
    return x.shape if isinstance(x, Tensor) else torch.Size()


def multiply(x: Any, y: Any) -> Any:
    """(a + jb)·(c + jd) = (ac − bd) + j(ad + bc)."""
    if not is_complex(x) and not is_complex(y):
        return x * y
    if not is_complex(x):
        x, y = y, x
    a, b = parts(x)
    if not is_complex(y):
        return Planes(a * y, b * y)
    c, d = parts(y)
    return Planes(a * c - b * d, a * d + b * c)


@rule(aten.add.Tensor, aten.add.Scalar)
def add(x: Value, y: Value, alpha: complex = 1) -> Planes:
    """x + alpha·y."""
    if alpha != 1:
        y = multiply(y, alpha)
    (a, b), (c, d) = parts(x), parts(y)
    return Planes(a + c, b + d)


@rule(aten.sub.Tensor, aten.sub.Scalar)
def subtract(x: Value, y: Value, alpha: complex = 1) -> Planes:
    return add(x, y, -alpha)


@rule(aten.addcmul.default)
def _add_product(x: Value, y: Value, z: Value, value: complex = 1) -> Planes:
    return add(x, multiply(y, z), value)


@rule(aten.reciprocal.default)
def reciprocal(x: Planes) -> Planes:
    """conj(x)/|x|². Both are first divided by the larger part, so that the squares neither overflow nor vanish."""
    x = stored(x)
    scale = stored(torch.maximum(x.re.abs(), x.im.abs()).reciprocal())
    re, im = x.re * scale, x.im * scale
    gain = stored(scale / (re * re + im * im))
    return Planes(re * gain, -im * gain)


@rule(aten.div.Tensor, aten.div.Scalar)
def _divide(x: Any, y: Any) -> Planes:
    if isinstance(y, Planes):
        return multiply(x, reciprocal(y))
    if isinstance(y, complex):
        return multiply(x, 1 / y)
    return x.map(lambda plane: plane / y)


@rule(aten.mm.default, aten.bmm.default)
def product(x: Any, y: Any) -> Any:
    """The matrix product of (..., m, k) and (..., k, n), both complex or both real.

    The factors are stored so that a long axis runs along the memory: n if possible, or else k, or else m.
    """
    m, k, n = *_shape(x)[-2:], _shape(y)[-1]
    if m * k * n > LARGEST_FUSED_PRODUCT:
        if isinstance(x, Tensor):
            return x @ y
        return Planes(x.re @ y.re - x.im @ y.im, x.re @ y.im + x.im @ y.re)
    if n >= min(LONG_AXIS, max(m, k)):
        terms = multiply(_each(stored(x), Tensor.unsqueeze, -1), _each(stored(y), Tensor.unsqueeze, -3))
        return stored(_each(terms, Tensor.sum, -2))
    if k >= min(LONG_AXIS, m):
        terms = multiply(_each(stored(x), Tensor.unsqueeze, -2), _each(stored(transposed(y)), Tensor.unsqueeze, -3))
        return stored(_each(terms, Tensor.sum, -1))
    return transposed(product(transposed(y), transposed(x)))


def _each(x: Planes | Tensor, method: Callable[..., Tensor], *args: Any) -> Any:
    if isinstance(x, Planes):
        return Planes(method(x.re, *args), method(x.im, *args))
    return method(x, *args)


def transposed(x: Planes | Tensor) -> Any:
    return _each(x, Tensor.transpose, -1, -2)


@rule(aten.addmm.default, aten.baddbmm.default)
def _add_matrix_product(start: Planes, x: Planes, y: Planes, beta: complex = 1, alpha: complex = 1) -> Planes:
    """beta·start + alpha·x·y."""
    if beta == 0:
        return NotImplemented
    if beta != 1:
        start = multiply(start, beta)
    return add(start, product(x, y), alpha)
