"""The axis of the subcarriers, which follows that of the trials."""

from torch import Tensor

from bdris_torch.errors import BdrisError
from bdris_torch.system.design import Design, map_stacks
from bdris_torch.system.dimensions import System


def on_each_subcarrier(values: Tensor, system: System) -> Tensor:
    """What each trial has for its whole band, (trials, ...), as (trials, F, ...) if there are subcarriers."""
    if system.subcarriers is None:
        return values
    return values.unsqueeze(1).repeat_interleave(system.subcarriers, dim=1)


def of_subcarrier(design: Design, number: int) -> Design:
    """The design of one subcarrier, from one whose last leading axis, if it has any, is that of the subcarriers."""

    def of_stack(stack: Tensor, _: str, axes: int) -> Tensor:
        if stack.ndim == axes:
            return stack
        return stack.select(-axes - 1, number % stack.shape[-axes - 1])

    return map_stacks(design, of_stack)


def require_design_of_band(design: Design, system: System, trials: int) -> None:
    """Refuse leading axes that are neither those of the subcarriers nor those of the trials and the subcarriers."""
    F = system.subcarriers
    if F is None:
        return
    for name, axes in design.STACKS.items():
        leading = tuple(vars(design)[name].shape[:-axes])
        if leading not in ((), (1,), (F,), (1, 1), (1, F), (trials, 1), (trials, F)):
            raise BdrisError(
                f"The design has the leading axes {leading}, but the link has {trials} trials of {F} subcarriers. "
                f"Give it ({F},) for a matrix on each subcarrier, or ({trials}, 1) for one in each trial."
            )
