"""`python -m benchmarks.tracking`: the tracker beside its rivals, at the paper's sizes and 10 dB.

The channel has Jakes' spectrum. Frame 0 has the 32 blocks of the dft design, and each later one the next few of them.
The figures are the mean cascade NMSE in dB over frames 50 to 99. The smoothers are Wiener filters on the cascades of
frames that were solved alone. They are told the true spectrum and the true error variance of those.
"""

import math
import time
import warnings
from collections.abc import Iterator

import torch
from scipy.special import j0
from torch import Tensor

import bdris_torch as bd
from bdris_torch.analysis.metrics import nmse

CASES = ((0.005, 8), (0.02, 8), (0.005, 4))
"""The Doppler shift in cycles a frame, and the blocks in a frame."""
TRIALS, FRAMES, SETTLED = 40, 100, 50
EVERY = 10
"""A receiver without memory is measured on every tenth frame."""


def link(doppler: float, K: int = 32, design: str = "dft") -> bd.Simulator:
    return bd.Simulator(bd.System(I=1, K=K), design, bd.Rayleigh(doppler=doppler), snr_db=10, batch_size=TRIALS)


def shortened(batches: list[bd.Batch], blocks: int) -> Iterator[bd.Batch]:
    yield batches[0]
    for frame, batch in enumerate(batches[1:]):
        rows = (frame * blocks + torch.arange(blocks)) % batch.design.K
        design = bd.Design(batch.design.P[rows], batch.design.W[rows], batch.design.S)
        yield batch._replace(Y=batch.Y[:, :, rows], design=design)


def tracked(batches: list[bd.Batch], blocks: int, doppler: float, slots: int | None = None) -> tuple[Tensor, Tensor]:
    """The errors of the estimates and of the predictions, from the first so many slots of each block."""
    tracker, state = bd.Tracker(doppler), None
    errors, of_predictions = [], []
    for frame, batch in enumerate(shortened(batches, blocks)):
        if frame >= SETTLED:
            assert state is not None
            of_predictions.append(bd.cascade_nmse(state.predict(), batch, batch.design))
        estimate, state = tracker(batch.Y[..., :slots], batch.design, noise_var=batch.noise_var, state=state)
        errors.append(bd.cascade_nmse(estimate, batch, batch.design))
    return torch.stack(errors[SETTLED:]), torch.stack(of_predictions)


def alone(simulator: bd.Simulator) -> Tensor:
    batches = [simulator.draw(0, frame=frame) for frame in range(SETTLED, FRAMES, EVERY)]
    return torch.stack([bd.cascade_nmse(bd.Tucker(ridge=1)(*b[:4]), b, b.design) for b in batches])


def smoothed(batches: list[bd.Batch], doppler: float, period: int, *, causal: bool) -> Tensor:
    """From one whole frame in every `period`. Unless it is `causal`, the filter also sees the frames still to come."""
    truth = torch.stack([bd.cascade(b.H, b.G, b.design) for b in batches])
    estimates = [bd.Tucker(ridge=1)(*batch[:4]) for batch in batches[::period]]
    found = torch.stack([bd.cascade(one.H, one.G, batches[0].design) for one in estimates])
    variance = float((found - truth[::period]).abs().square().mean())
    frames = torch.arange(FRAMES, dtype=torch.float64)
    correlation = torch.from_numpy(j0(2 * math.pi * doppler * (frames[:, None] - frames[::period]).numpy()))
    errors = []
    for frame in range(SETTLED, FRAMES):
        seen = frame // period + 1 if causal else len(found)
        covariance = correlation[::period][:seen, :seen] + variance * torch.eye(seen)
        weights = torch.linalg.solve(covariance, correlation[frame, :seen]).to(found)
        errors.append(nmse(torch.tensordot(weights, found[:seen], dims=1), truth[frame], 4))
    return torch.stack(errors)


def main() -> None:
    warnings.simplefilter("ignore", bd.BdrisWarning)  # the rivals with few blocks cannot be identified
    for doppler, blocks in CASES:
        batches = [link(doppler).draw(0, frame=frame) for frame in range(FRAMES)]
        start = time.perf_counter()
        estimates, predictions = tracked(batches, blocks, doppler)
        milliseconds = 1000 * (time.perf_counter() - start) / (TRIALS * FRAMES)
        rows = {
            "Tracker": estimates,
            "its prediction": predictions,
            "Tracker, told a tenth of the Doppler shift": tracked(batches, blocks, doppler / 10)[0],
            "Tracker on the known row alone": tracked(batches, blocks, doppler, slots=1)[0],
            "each frame alone, as many blocks (chirp)": alone(link(doppler, blocks, "chirp")),
            "each frame alone, 16 blocks (chirp)": alone(link(doppler, 16, "chirp")),
            "each frame alone, 32 blocks": alone(link(doppler)),
            "as many blocks in rare whole frames, filtered": smoothed(batches, doppler, 32 // blocks, causal=True),
            "the same, smoothed with later frames too": smoothed(batches, doppler, 32 // blocks, causal=False),
        }
        print(f"{doppler} cycles and {blocks} blocks a frame ({milliseconds:.1f} ms for a frame of a trial)")
        for name, errors in rows.items():
            print(f"  {name:48}{10 * errors.mean().log10():7.1f}", flush=True)


if __name__ == "__main__":
    main()
