"""A batch of simulated trials: what a receiver may see, and the truth."""

from abc import ABCMeta
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch import Tensor

from bdris_torch.system.conversion import converted
from bdris_torch.system.design import Design, map_stacks

EXTRAS = ("D", "offsets", "frequencies")
"""What only some links have. It is read by name, and is not among the seven fields that unpack."""
REAL = ("noise_var", "offsets", "frequencies")
OF_ALL_TRIALS = ("pilots", "frequencies")


class _Fields(NamedTuple):
    Y: Tensor
    design: Design
    pilots: Tensor
    noise_var: Tensor
    H: Tensor
    G: Tensor
    X: Tensor


class Batch(_Fields, metaclass=ABCMeta):
    """Trials on the first axis. It unpacks as seven fields, of which a receiver may see the first four.

    The others are the truth, and so are `D` and `offsets`, which are read by name. With subcarriers, every
    shape below has their axis F after that of the trials.

    Attributes:
        Y: the received signal, (trials, I, K, M_R, T).
        design: what the surface and the transmitter did, as a receiver is told it.
        pilots: the known first rows of X, (rows, M_T).
        noise_var: of an entry of Y, (trials,).
        H: (trials, M_R, N).
        G: (trials, I, N, M_T).
        X: (trials, T, M_T). It is (trials, I, T, M_T) with fresh symbols in each frame, and (trials, I, K, T, M_T)
            with fresh symbols in each block.
        D: the direct path that is in Y, (trials, I, M_R, M_T), which adds to H·Θ[k]·G[i]. None if there is none, or
            if it was subtracted.
        offsets: the frequency offset of each stream in radians a slot, (trials, M_T). Slot t of block k is turned
            by offset·(k·T + t). None if there are none.
        frequencies: each subcarrier's offset from the carrier in hertz, (F,). None without subcarriers.
    """

    __slots__ = ()
    D: Tensor | None = None
    offsets: Tensor | None = None
    frequencies: Tensor | None = None

    def __new__(
        cls,
        Y: Tensor,
        design: Design,
        pilots: Tensor,
        noise_var: Tensor,
        H: Tensor,
        G: Tensor,
        X: Tensor,
        *,
        D: Tensor | None = None,
        offsets: Tensor | None = None,
        frequencies: Tensor | None = None,
    ) -> "Batch":
        batch = super().__new__(cls, Y, design, pilots, noise_var, H, G, X)
        if D is None and offsets is None and frequencies is None:
            return batch
        return ExtendedBatch(batch, D, offsets, frequencies)  # type: ignore[return-value]

    def select(self, trials: slice) -> "Batch":
        """Some of the trials."""

        band_axes = 0 if self.frequencies is None else 1

        def of_stack(stack: Tensor, _: str, axes: int) -> Tensor:
            is_per_trial = stack.ndim > axes + band_axes and len(stack) > 1
            return stack[trials] if is_per_trial else stack

        chosen = {name: part[trials] for name, part in _tensors(self).items() if name not in OF_ALL_TRIALS}
        return self._replace(design=map_stacks(self.design, of_stack), **chosen)

    def to(self, *args: Any, **kwargs: Any) -> "Batch":
        """The same trials in another precision or on another device; takes what `Tensor.to` takes.

        Complex parts stay complex, so `torch.float64` means `torch.complex128`.
        """
        moved = {name: converted(part, args, kwargs, real=name in REAL) for name, part in _tensors(self).items()}
        for name in moved.keys() & REAL:
            moved[name] = moved[name].to(moved["Y"].real)
        return self._replace(design=self.design.to(*args, **kwargs), **moved)

    def _replace(self, **changes: Any) -> "Batch":
        """A copy with other values for some fields, or for those that are read by name."""
        extras = {name: changes.pop(name, getattr(self, name)) for name in EXTRAS}
        return Batch(*_Fields(*self)._replace(**changes), **extras)


@Batch.register
class ExtendedBatch:
    """A `Batch` with a direct path, offsets or subcarriers.

    It behaves as the tuple of the seven fields, but is no tuple. A `DataLoader` rebuilds each tuple from its items,
    and would lose the rest.
    """

    select, to, _replace = Batch.select, Batch.to, Batch._replace

    def __init__(self, seven: Batch, *extras: Tensor | None) -> None:
        self.__dict__.update(zip(EXTRAS, extras, strict=True), _seven=seven)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._seven, name)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A batch cannot be changed. Make another with batch._replace({name}=...).")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._seven)

    def __len__(self) -> int:
        return len(self._seven)

    def __getitem__(self, index: int | slice) -> Any:
        return self._seven[index]

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return ExtendedBatch, (self._seven, self.D, self.offsets, self.frequencies)

    def __repr__(self) -> str:
        return f"{repr(self._seven)[:-1]}, D={self.D!r}, offsets={self.offsets!r}, frequencies={self.frequencies!r})"

    def pin_memory(self) -> Batch:
        """What `DataLoader(pin_memory=True)` calls."""
        return self._replace(**{name: part.pin_memory() for name, part in _tensors(self).items()})  # type: ignore[misc]


def _tensors(batch: Any) -> dict[str, Tensor]:
    """The tensors that a batch has, by name."""
    parts = {name: getattr(batch, name) for name in (*batch._fields, *EXTRAS)}
    return {name: part for name, part in parts.items() if isinstance(part, Tensor)}
