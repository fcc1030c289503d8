"""`bd.compiled`, and the call that it returns."""

import math
import operator
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, is_real
from bdris_torch.compiling import kernels
from bdris_torch.compiling.kernels import as_pairs, as_planes
from bdris_torch.compiling.recording import Recording, Unrecordable, contents, record
from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.fidelity.inputs import as_variance, per_trial
from bdris_torch.receivers.base import REAL, Iterative, Receiver, warn
from bdris_torch.receivers.estimate import Estimate
from bdris_torch.system.design import Design, amended

LANES = 16
"""With at least so many trials, a kernel works on so many sets of trials side by side. See `lanes.py`."""
TRIALS_IN_A_LANE = 2
"""The fewest for which a receiver can tell a design of each trial from one that all trials share."""
MOST_COLUMNS_IN_LANES = 128
"""A link with a larger M_T·N fills the registers by itself, and many of its trials at once would fill the memory."""

Inputs = dict[str, Tensor]
"""What may change from call to call at no cost, with one axis of trials first: Y, the pilots, the noise variance, and
each part of the design that differs from trial to trial."""


def compiled(
    receiver: nn.Module,
    Y: Tensor,
    design: Design,
    pilots: Tensor | None = None,
    noise_var: Tensor | float | None = None,
) -> "Compiled":
    """Compile a receiver of fixed depth for the CPU, which makes a small link several times as fast.

    `fast = bd.compiled(receiver, Y, design)` gives a function `fast(Y)`. That returns the `Estimate` which
    `receiver(Y, design)` would, to rounding, but without gradients. It takes any number of trials, and is quickest for
    as many as it was compiled with. It also takes another `design`, `pilots` or `noise_var` in the place of one that
    was given here.

    It follows later changes to the weights and the design. Each change of the weights, or of a design that all trials
    share, costs a few tenths of a second. A change that needs other code, such as one of the sizes, is refused.

    This needs a C++ compiler and torch 2.13 or later, and takes minutes. The code is kept for later processes in
    `~/.cache/bdris_torch`, or in the folder that the environment variable `BDRIS_CACHE` names.

    Args:
        receiver: such as `Tucker(layers=4)`. It gains most if all its `updates` are "iterative".
        Y: an example of the signal, (..., I, K, M_R, T), which fixes the sizes and the precision.
        design: what the surface and the transmitter do.
        pilots: the known first rows of X, as for the receiver.
        noise_var: as for the receiver. Give one here if later calls are to have one.
    """
    kernels.require_recent_torch()
    _require_fixed_depth(receiver)
    return Compiled(receiver, Y, design, pilots, noise_var)


class Compiled:
    """A receiver's call as machine code. `compiled` makes one."""

    def __init__(self, receiver: nn.Module, Y: Any, design: Design, pilots: Any, noise_var: Any) -> None:
        self._receiver, self._design, self._pilots, self._noise_var = receiver, design, pilots, noise_var
        Y = _as_signal(Y).detach()
        with torch.no_grad():
            expected = receiver(Y, design, pilots, noise_var)  # which refuses all that the receiver cannot take
            inputs = _inputs(Y, design, pilots, noise_var)
        self._lanes, self._recorded_trials = _arrangement(len(inputs["Y"]), design)
        self._input_names = tuple(inputs)
        self._form = _form(inputs)
        self._kind = type(expected)
        self._is_complex = {name: x.is_complex() for name, x in vars(expected).items()}

        with torch.inference_mode(False):
            recording = self._record(inputs, design)
            self._kernel = kernels.kernel_of(recording, self._lanes)
        self._description = recording.description
        self._constants = _Constants.of(recording, receiver, design, inputs)
        _compare(self(Y), expected)

    def __call__(
        self,
        Y: Tensor,
        design: Design | None = None,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
    ) -> Estimate:
        """The receiver's estimate. An argument that is left out is the one that `compiled` was given."""
        if design is None:
            design = self._design
        if pilots is None:
            pilots = self._pilots
        if noise_var is None:
            noise_var = self._noise_var
        Y = _as_signal(Y)
        if Y.requires_grad and torch.is_grad_enabled():
            raise BdrisError("A compiled receiver has no gradients. Give it Y.detach(), or call the receiver itself.")
        inputs = _inputs(Y, design, pilots, noise_var, self._input_names)
        self._require_same_form(inputs)
        constants = self._current_constants(inputs, design)

        results = self._run(inputs, constants)
        if results is None:  # the receiver's own checks have an objection, which it is best placed to make
            with torch.no_grad():
                return self._receiver(Y, design, pilots, noise_var)
        leading = Y.shape[:-4]
        fields = {}
        for (name, is_complex), x in zip(self._is_complex.items(), results, strict=True):
            if is_complex:
                x = torch.view_as_complex(x)
            if len(leading) != 1:
                x = x.view(leading + x.shape[1:])
            fields[name] = x
        return self._kind(**fields)

    def _run(self, inputs: Inputs, constants: "_Constants") -> list[Tensor] | None:
        """The fields of the estimate as real tensors, or None if one of the recording's checks came out otherwise."""
        trials, count = len(inputs["Y"]), len(self._is_complex)
        size = self._lanes * self._recorded_trials
        chunks = []
        for first in range(0, trials, size):
            arguments = [as_pairs(_chunk(x, first, size)) for x in inputs.values()]
            if self._lanes > 1:
                arguments = [x.unflatten(0, (self._lanes, -1)) for x in arguments]
            outputs = self._kernel(arguments + constants.arguments)
            for found, expected in zip(outputs[count:], constants.checks, strict=True):
                if contents(found) != expected * self._lanes:
                    return None
            chunks.append(outputs[:count])
        if self._lanes == 1 and trials == size:
            return chunks[0]
        fields = [torch.cat(parts) for parts in zip(*chunks, strict=True)]
        if self._lanes > 1:
            fields = [x.flatten(0, 1) for x in fields]
        return [x[:trials] for x in fields]

    def _record(self, inputs: Inputs, design: Design) -> Recording:
        """The receiver's call on the first trials."""
        examples = {name: _copy(_chunk(x, 0, self._recorded_trials)) for name, x in inputs.items()}
        parts = {}
        for name, part in vars(design).items():
            if name in examples:
                parts[name] = examples[name]
            elif name in design.STACKS:
                parts[name] = _copy(part.reshape(part.shape[-design.STACKS[name] :]))
            elif isinstance(part, Tensor):
                parts[name] = _copy(part)
        design = amended(design, **parts)

        def call() -> list[Tensor]:
            estimate = self._receiver(examples["Y"], design, examples.get("pilots"), examples.get("noise_var"))
            return list(vars(estimate).values())

        try:
            with torch.no_grad():
                call()  # a first call may make constants that later ones only look up
            return record(call, list(examples.values()))
        except Unrecordable as error:
            raise BdrisError(f"This {type(self._receiver).__name__} cannot be compiled, because it {error}.") from None

    def _current_constants(self, inputs: Inputs, design: Design) -> "_Constants":
        constants = self._constants
        if constants.snapshot.is_unchanged() and constants.design == _shared_part(design, inputs):
            return constants
        recording = self._record(inputs, design)
        if recording.description != self._description:
            raise BdrisError(
                "The receiver's options or the kind of design have changed since they were compiled, so that they "
                "need other code. An orthogonal design, for one, has code of its own. Call bd.compiled again."
            )
        constants = self._constants = _Constants.of(recording, self._receiver, design, inputs)
        return constants

    def _require_same_form(self, inputs: Inputs) -> None:
        form = _form(inputs)
        if form != self._form:
            raise BdrisError(
                f"This was compiled for trials that each have {_in_words(self._form)}, but these have "
                f"{_in_words(form)}. Call bd.compiled with arguments like these."
            )


class _Snapshot:
    """Tells whether any attribute or weight of a module has changed. That takes a few microseconds."""

    def __init__(self, module: nn.Module) -> None:
        tables: list[Any] = [(vars(part), part._parameters, part._buffers, part._modules) for part in module.modules()]
        self._live = [table.values() for table in chain.from_iterable(tables)]
        self._objects = list(chain.from_iterable(self._live))
        self._tensors = [x for x in self._objects if isinstance(x, Tensor)]
        self._contents = [contents(x) for x in self._tensors]

    def is_unchanged(self) -> bool:
        objects = list(chain.from_iterable(self._live))
        if len(objects) != len(self._objects) or not all(map(operator.is_, objects, self._objects)):
            return False
        return [contents(x) for x in self._tensors] == self._contents


class _Constants(NamedTuple):
    """The constants of a recording as a kernel takes them, the values of its checks, and what both were made from."""

    arguments: list[Tensor]
    checks: list[bytes]
    snapshot: _Snapshot
    design: list[Any]

    @staticmethod
    def of(recording: Recording, receiver: nn.Module, design: Design, inputs: Inputs) -> "_Constants":
        arguments = [as_planes(x) for x in recording.constants]
        checks = [contents(x) for x in recording.checks]
        return _Constants(arguments, checks, _Snapshot(receiver), _shared_part(design, inputs))


def _arrangement(trials: int, design: Design) -> tuple[int, int]:
    """The lanes of a kernel for so many trials, and the trials in each."""
    if design.M_T * design.N > MOST_COLUMNS_IN_LANES:
        return 1, min(trials, TRIALS_IN_A_LANE)
    if trials < LANES:
        return 1, trials
    return LANES, TRIALS_IN_A_LANE


def _require_fixed_depth(receiver: object) -> None:
    if not isinstance(receiver, Receiver):
        raise BdrisError(
            f"bd.compiled cannot take a {type(receiver).__name__}. Give a receiver that treats each trial alone, such "
            "as bd.Tucker(layers=4), which may hold your own modules as its priors or updates."
        )
    if isinstance(receiver, Iterative) and receiver.layers is None:
        raise BdrisError(
            f"This {type(receiver).__name__} runs until it converges, and only a fixed number of sweeps can be "
            "compiled. Give it layers, as in bd.Tucker(layers=4)."
        )


def _as_signal(Y: Any) -> Tensor:
    signal = as_complex(Y, "Y")
    if not signal.is_cpu:
        raise BdrisError(
            f"Y is on {signal.device}, but bd.compiled makes code for the CPU. Call the receiver itself there; "
            "on a GPU, a receiver of fixed depth can be recorded as a CUDA graph."
        )
    if signal.ndim < 4 or signal.numel() == 0:
        raise BdrisError(f"Y is {tuple(signal.shape)}; give (..., I, K, M_R, T), keeping axes of length one.")
    if is_real(Y):
        warn([BdrisWarning(REAL)])
    return signal


def _inputs(Y: Tensor, design: Design, pilots: Any, noise_var: Any, names: tuple[str, ...] = ()) -> Inputs:
    """A part of the design that is among the `names` is an input even if all trials share it."""
    if not isinstance(design, Design):
        raise BdrisError(f"design is a {type(design).__name__}; give a bdris_torch.Design(P, W, S).")
    leading = Y.shape[:-4]
    inputs = {"Y": Y if len(leading) == 1 else Y.reshape(-1, *Y.shape[-4:])}
    if pilots is not None:
        inputs["pilots"] = per_trial(torch.atleast_2d(as_complex(pilots, "pilots")).to(Y), "pilots", leading, 2)
    if noise_var is not None:
        variance = as_variance(noise_var, read=False, device=Y.device)
        inputs["noise_var"] = per_trial(variance.double(), "noise_var", leading, 0)
    for name, axes in design.STACKS.items():
        stack = vars(design)[name]
        if name in names or math.prod(stack.shape[:-axes]) != 1:
            inputs[name] = per_trial(stack.cpu(), name, leading, axes)
    return inputs


def _shared_part(design: Design, inputs: Inputs) -> list[Any]:
    """All of a design that is not among the `Inputs`, in a form that can be compared."""
    parts: list[Any] = [type(design)]
    for name, part in vars(design).items():
        if not isinstance(part, Tensor):
            parts.append((name, part))
        elif name not in inputs:
            parts.append((name, part.shape, part.dtype, contents(part)))
    return parts


def _form(inputs: Inputs) -> list[tuple[str, torch.Size, torch.dtype]]:
    return [(name, x.shape[1:], x.dtype) for name, x in inputs.items()]


def _in_words(form: list[tuple[str, torch.Size, torch.dtype]]) -> str:
    return " and ".join(f"a {name} of shape {tuple(shape)} in {dtype}" for name, shape, dtype in form)


def _chunk(x: Tensor, first: int, size: int) -> Tensor:
    """So many trials from the `first` on. The last trial stands in for any that are missing."""
    if first == 0 and len(x) == size:
        return x
    part = x[first : first + size]
    if len(part) < size:
        part = torch.cat([part, x[-1:].expand(size - len(part), *x.shape[1:])])
    return part


def _copy(x: Tensor) -> Tensor:
    """With the usual strides, even on axes of length one, so that the graph does not depend on those of x."""
    return torch.empty(x.shape, dtype=x.dtype).copy_(x.detach())


def _compare(found: Estimate, expected: Estimate) -> None:
    """Warn if the compiled call is far from the plain one in most trials of the example."""
    for name in ("H", "G"):
        ours, theirs = (vars(estimate)[name].reshape(expected.failed.numel(), -1) for estimate in (found, expected))
        scale = theirs.abs().amax(1)
        is_close = (ours - theirs).abs().amax(1) <= 0.01 * scale
        if 2 * is_close.sum() < len(is_close):
            message = (
                f"On the example, the compiled receiver's {name} is over 1% from that of the plain call. Either this "
                "link magnifies rounding errors, as one with too few blocks does, or the compiler has made a mistake. "
                "Compare the two on your data before you rely on it."
            )
            warn([BdrisWarning(message)])
            return
