"""Let Inductor, the compiler behind `torch.compile`, turn a recording into a library of C++ loops."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch._inductor import aot_compile
from torch._inductor.codegen.cpp import CppScheduling
from torch._inductor.cpp_builder import get_cpp_compiler
from torch._inductor.package import package_aoti

from bdris_torch.compiling.lowering import real_graph
from bdris_torch.compiling.recording import Recording
from bdris_torch.compiling.scratch import without_tensors
from bdris_torch.errors import BdrisError

OPTIONS = {
    "aot_inductor.package": True,
    # The loops are far too short to share between threads.
    "cpp.threads": 1,
    "cpp.enable_floating_point_contract_flag": "fast",
    # One allocation serves all intermediate arrays.
    "memory_planning": True,
    "memory_pool": "intermediates",
    # Short bodies of loops compile sooner, and compute less twice.
    "unroll_reductions_threshold": 1,
    "realize_opcount_threshold": 20,
    "max_fusion_size": 8,
    # These passes take time, and find nothing in a receiver.
    "pattern_matcher": False,
    "use_pre_grad_passes": False,
    "use_joint_graph_passes": False,
    "reorder_for_peak_memory": False,
    "loop_ordering_after_fusion": False,
    "loop_reindexing_after_fusion": False,
    "aot_inductor.enable_line_tables": False,
    "size_asserts": False,
    "alignment_asserts": False,
}
ARRAYS_OF_A_FUNCTION = 24
"""Inductor reuses memory only between the C++ functions that it writes. Small functions thus stay within the cache."""


def build(recording: Recording, lanes: int, path: Path) -> None:
    """Write the kernel of a recording to a file."""
    _require_compiler()
    small_functions = patch.object(CppScheduling, "MAX_FUSED_KERNEL_ARGS_NUM", ARRAYS_OF_A_FUNCTION, create=True)
    known = torch._inductor.list_options()
    options = {name: value for name, value in OPTIONS.items() if name in known}
    try:
        with _quiet(), _deep_recursion(), torch.no_grad(), small_functions, without_tensors():
            graph, arguments = real_graph(recording, lanes)
            files: Any = aot_compile(graph, tuple(arguments), options=options)
            package_aoti(str(path), files)
    except Exception as error:
        raise BdrisError(
            f"Torch {torch.__version__} could not compile this receiver. Call the receiver itself, which gives the "
            f"same result. The compiler's own error was: {str(error)[:500]}"
        ) from error


def _require_compiler() -> None:
    try:
        get_cpp_compiler()
    except (RuntimeError, OSError) as error:
        raise BdrisError(
            "bd.compiled needs a C++ compiler, and found none that works. Install g++ or clang++, or name one in the "
            "environment variable CXX. Or call the receiver itself, which gives the same result."
        ) from error


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """Inductor plans the memory in a tree that it walks recursively, and a deep receiver makes that tree deep."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 20_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


@contextmanager
def _quiet() -> Iterator[None]:
    """Inductor remarks on each complex operation that it leaves to torch. A user can do nothing about those."""
    logger = logging.getLogger("torch._inductor.ir")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
