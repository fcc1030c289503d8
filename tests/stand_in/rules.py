"""What CUDA refuses, and what makes the CPU wait for it. Operations go by their names in torch's dispatcher."""

import math
from functools import cache

import torch

from tests.stand_in.tensor import DEVICE, DeviceTensor

MOST_EIGH_MATRICES = 30_000
"""cuSOLVER's batched Hermitian eigensolver is reported to fail a little above this."""

COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TAKE_A_CPU_SCALAR = {"fill_", "masked_fill", "masked_fill_"}
"""Besides the pointwise operations."""
ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
UNMARKED_VIEWS = {"_unsafe_view", "lift_fresh"}
WAITING = {
    # These give Python a value.
    *("_local_scalar_dense", "equal", "allclose"),
    # The size of the result depends on the values.
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    # These read a status code or a norm.
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "_linalg_eigvals"),
    *("linalg_pinv", "linalg_lstsq", "linalg_matrix_exp"),
}


@cache
def name_of(operation):
    return operation.overloadpacket.__name__


@cache
def is_composite(operation):
    """Whether the operation has no kernel of its own, and only calls others."""
    return operation.has_kernel_for_dispatch_key(COMPOSITE)


@cache
def is_view(operation):
    """Whether the operation only changes how memory is looked at."""
    return operation.is_view or torch.Tag.inplace_view in operation.tags or name_of(operation) in UNMARKED_VIEWS


def launches_kernel(operation):
    return not is_view(operation) and name_of(operation) not in ALLOCATIONS


def waits(operation, args, kwargs):
    """Whether the CPU cannot go on before the device has finished, although nothing is copied."""
    name = name_of(operation)
    if name in INDEXING:
        return any(_is_mask(index) for index in args[1])
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    return name in WAITING


def uploads(operation, tensors):
    """Whether an operation whose result is on the device first copies something there."""
    on_cpu = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if name_of(operation) in INDEXING:
        return any(tensor.ndim > 0 for tensor in on_cpu)
    return name_of(operation) in COPIES and len(on_cpu) > 0


def require_one_device(operation, args, tensors):
    """Refuse tensors of the CPU beside those of the device, but for copies, indices and scalars."""
    name = name_of(operation)
    on_cpu = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if not on_cpu or len(on_cpu) == len(tensors) or name in COPIES:
        return
    if name in INDEXING and isinstance(args[0], DeviceTensor):
        assigned = args[2:3]
        if all(isinstance(values, DeviceTensor) or values.ndim == 0 for values in assigned):
            return
    takes_scalars = torch.Tag.pointwise in operation.tags or name in TAKE_A_CPU_SCALAR
    writes_to_cpu = name.endswith("_") and not isinstance(args[0], DeviceTensor)
    if takes_scalars and not writes_to_cpu and all(tensor.ndim == 0 for tensor in on_cpu):
        return
    raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} found {DEVICE} and cpu.")


def require_bounded_batch(operation, args):
    if name_of(operation) == "_linalg_eigh":
        matrices = math.prod(args[0].shape[:-2])
        if matrices > MOST_EIGH_MATRICES:
            raise RuntimeError(f"cusolver error: CUSOLVER_STATUS_INVALID_VALUE, for a batch of {matrices} matrices.")


def require_recordable(operation, args):
    """In torch 2.10 and 2.11 a batched `cholesky_solve` is reported to go through MAGMA, which a graph cannot hold."""
    if name_of(operation) == "cholesky_solve" and math.prod(args[0].shape[:-2]) > 1:
        raise RuntimeError("A graph cannot hold a batched cholesky_solve. Use solves.solve_with_factor.")


def spoil_cholesky(matrix, factor, info):
    """CUDA is reported to leave NaN in a factor that failed, and to call a matrix that holds NaN a success."""
    factor.masked_fill_((info != 0)[..., None, None], math.nan)
    info.masked_fill_(matrix.isnan().flatten(-2).any(-1), 0)


def _is_mask(index):
    return isinstance(index, DeviceTensor) and index.dtype == torch.bool
