"""Give the intermediate arrays of a kernel an address each, and no tensor.

Inductor makes a whole tensor for every array, although its loops only ask for the address. For the 700 small arrays of
four layers that takes longer than all the arithmetic. This file replaces the one method of Inductor that writes those
lines of C++. The method is private, so any other version of torch keeps its own, and is only slower.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from torch._inductor.codegen.cpp_wrapper_cpu import CppWrapperCpu

SCRATCH = """
struct Scratch {  // a part of a pool, which becomes a tensor only if a routine of torch needs one
    const RAIIAtenTensorHandle* pool;
    int64_t offset;
    int32_t dtype;
    std::initializer_list<int64_t> sizes, strides;
    RAIIAtenTensorHandle tensor{};

    void* data_ptr() const { return static_cast<char*>(pool->data_ptr()) + offset; }
    AtenTensorHandle get() {
        if (!tensor.get()) {
            AtenTensorHandle made;
            AOTI_TORCH_ERROR_CODE_CHECK(aoti_torch__alloc_from_pool(
                *pool, offset, dtype, sizes.size(), sizes.begin(), strides.begin(), &made));
            tensor = RAIIAtenTensorHandle(made);
        }
        return tensor;
    }
    operator AtenTensorHandle() { return get(); }
    AtenTensorHandle release() { get(); return tensor.release(); }
    void reset() { tensor.reset(); }
};
"""


def without_tensors() -> AbstractContextManager[object]:
    """A context in which Inductor writes a `Scratch` for each array."""
    if not torch.__version__.startswith("2.13."):
        return nullcontext()
    return patch.object(CppWrapperCpu, "codegen_alloc_from_pool", _from_pool)


def _from_pool(wrapper: Any, pool: str, offset: int, dtype: torch.dtype, shape: Any, strides: Any) -> tuple[str, list]:
    """The C++ expression of an array at this offset in bytes, and the lines that must come before it."""
    lines = []
    if not hasattr(wrapper, "has_scratch"):
        wrapper.has_scratch = True
        lines += SCRATCH.splitlines()
    number = next(wrapper.tmp_tensor_id)
    for name, values in (("sizes", shape), ("strides", strides)):
        lines.append(
            f"static const std::initializer_list<int64_t> {name}_{number} = {{{', '.join(map(str, values))}}};"
        )
    return f"Scratch{{&{pool}, {offset}, {wrapper.codegen_dtype(dtype)}, sizes_{number}, strides_{number}}}", lines
