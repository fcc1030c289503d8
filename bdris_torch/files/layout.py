"""The options that settle how a file is read, and the two conventions for axes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bdris_torch.errors import BdrisError, unknown

MATRICES = ("P", "Theta", "W", "S", "S0", "S_cal", "pilots", "H", "G")
VARIABLES = (
    "Y",
    *MATRICES,
    "cal_blocks",
    "noise_var",
    "groups",
    "parts",
    "susceptance",
    "symmetric_form",
    "fresh_symbols",
)
AXES = ("trial", "F", "I", "K", "M_R", "T")
"""Y's axes in the library's order. F, that of any subcarriers, is the last of the trials' axes."""


@dataclass(frozen=True)
class Reading:
    """What a file does not say about itself.

    Attributes:
        axes: "library" (trials first), "paper" (trials last), or Y's axes in their stored order, such as
            ("M_R", "T", "K", "I", "trial"). By default the library's for .npz and the paper's otherwise. An axis
            that the list leaves out has length 1. If the list begins or ends with "trial", the trials of P and W are
            taken to be at the same end.
        names: where variables are, as in {"Y": "rx", "P": "setup.phases"}. None in place of a name ignores
            an optional variable.
        angles: "radians" or "degrees" if P holds angles; False if a real P holds the coefficients themselves.
        transpose: the matrices that are stored transposed. They are not conjugated.
    """

    axes: str | Sequence[str] | None = None
    names: Mapping[str, str | None] | None = None
    angles: str | bool | None = None
    transpose: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.axes not in (None, "library", "paper"):
            axes = _listed("axes", self.axes, AXES, "library, paper, or a list such as [M_R,T,K,I,trial]")
            if "K" not in axes:
                raise BdrisError(f"axes=[{','.join(axes)}] lacks K. List every axis that Y has, in its order.")
            vars(self).update(axes=axes)
        if self.names is not None:
            if not isinstance(self.names, Mapping):
                raise BdrisError(f"names is {self.names!r}; give one name at a time, as in names.Y=rx.")
            for name, stored in self.names.items():
                if name not in VARIABLES:
                    raise unknown("variable under names", name, VARIABLES)
                if not isinstance(stored, str | None):
                    raise BdrisError(f"names.{name} is {stored!r}; give the name of a variable in the file.")
            vars(self).update(names=dict(self.names))
        if self.angles == "false":
            vars(self).update(angles=False)
        if self.angles not in (None, False, "radians", "degrees"):
            raise BdrisError(f"angles is {self.angles!r}; give radians, degrees or false.")
        transpose = [self.transpose] if isinstance(self.transpose, str) else self.transpose or ()
        vars(self).update(transpose=_listed("transpose", transpose, MATRICES, "a list such as [P,W]"))

    def trials_last(self, matlab: bool) -> bool:
        """Whether stacks of matrices have their trials last. They follow Y where `axes` lists its trials."""
        if isinstance(self.axes, str):
            return self.axes == "paper"
        if self.axes and {"trial", "F"} & {self.axes[0], self.axes[-1]}:
            return self.axes[-1] in ("trial", "F")
        return matlab


def _listed(option: str, value: object, known: Sequence[str], expected: str) -> tuple[str, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise BdrisError(f"{option} is {value!r}; give {expected}.")
    names = tuple(value)
    for name in names:
        if name not in known:
            raise unknown(f"entry of {option}", name, known)
        if names.count(name) > 1:
            raise BdrisError(f"{option} lists {name} twice; give each name once.")
    return names


AS_STORED = Reading()
"""No options: the file is taken to follow the documented conventions."""


def stored_axes(axes: str | Sequence[str], ndim: int) -> tuple[str, ...]:
    """The names of the `ndim` axes of a stored Y, under a convention or an explicit order."""
    trials = ("trial",) * (ndim - 4)
    if axes == "paper":
        return ("M_R", "T", "K", "I", *trials)
    if axes == "library":
        return ("K", "M_R", "T") if ndim < 4 else (*trials, "I", "K", "M_R", "T")
    return tuple(axes)


def to_library(Y: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """Y as (..., I, K, M_R, T). Axes that it lacks, such as those MATLAB drops at the end, get length 1."""
    axes = [*axes, *(name for name in AXES[2:] if name not in axes)]
    Y = Y.reshape(Y.shape[: len(axes)] + (1,) * (len(axes) - Y.ndim))
    return Y.transpose(sorted(range(len(axes)), key=lambda axis: AXES.index(axes[axis])))


def rotate(array: np.ndarray, count: int) -> np.ndarray:
    """`array` with its first `count` axes moved to the end: the step between the two conventions."""
    return array.transpose(*range(count, array.ndim), *range(count))
