"""The tracker of a moving user."""

from typing import cast

import torch
from torch import Tensor, nn

from bdris_torch.algebra import as_complex, is_real
from bdris_torch.analysis.diagnostics import CAUSES
from bdris_torch.analysis.misfit import with_hidden_misfits
from bdris_torch.errors import BdrisError, BdrisWarning, MisfitWarning, TrialWarning, require_number
from bdris_torch.fidelity.inputs import Sizes, chunks, sizes_of
from bdris_torch.fidelity.noise import GIVEN_TOLERANCE, most_noise, spare_of
from bdris_torch.receivers.arguments import Call, Trials, checked_trials
from bdris_torch.receivers.base import REAL, as_the_caller_expects, warn
from bdris_torch.receivers.boundary import Plan, Scaled, at_unit_scale, scaled_back
from bdris_torch.receivers.estimate import Biased, Tracked
from bdris_torch.receivers.link import on_link
from bdris_torch.receivers.tracker_restart import can_be_solved_alone, empty_track, restarted
from bdris_torch.receivers.tracker_state import TrackerState, checked_state, into_chunk, out_of_chunk
from bdris_torch.shapes import Flags, Numbers
from bdris_torch.solvers.agreement import left_by_symbols
from bdris_torch.solvers.coverage import shows_scales
from bdris_torch.solvers.kalman import FASTEST, SLOWEST, SPEEDS
from bdris_torch.solvers.tracking import LOWEST_NOISE, Followed, Track, blocks_to_search, follow, with_white_prior
from bdris_torch.system.design import Design, for_link
from bdris_torch.system.dimensions import MAX_ENTRIES
from bdris_torch.trees import each, indices_of, put, select, where

LARGE_UNCERTAINTY = 0.3
"""A trial is ill posed if the posterior variance of G is more than this share of its power."""
MOST_AT_ONCE = 1024
"""The most entries of G that several frames of one call may have. The time grows with the cube of that."""


class Tracker(nn.Module):
    """Follow a moving user from frame to frame, so that a frame needs only a few blocks.

    H stands still and G moves. Each call runs TUCKER's sweep with what earlier calls have shown added to its normal
    equations: for H their fading sum, and for G the prediction of a second-order Kalman filter. That knowledge is in
    a state which the caller holds. The first frame is best given as many blocks as `Tucker` needs.

    >>> import bdris_torch as bd
    >>> channel = bd.Rayleigh(doppler=0.01)
    >>> first = bd.Simulator(bd.System(I=1, K=32), "dft", channel, batch_size=5).draw(0)
    >>> second = bd.Simulator(bd.System(I=1, K=8), "random", channel, batch_size=5).draw(0, frame=1)
    >>> tracker = bd.Tracker(doppler=0.01)
    >>> estimate, state = tracker(first.Y, first.design)
    >>> estimate, state = tracker(second.Y, second.design, state=state)
    >>> state.predict().G.shape
    torch.Size([5, 1, 16, 2])

    It works in double precision, and passes no gradients.

    Args:
        doppler: the largest Doppler shift, in cycles a frame. It is a first guess, which each trial then adapts.
        direct: also estimate a direct path, as `Tucker` does. It is taken to be new in each frame.
        memory_mb: the working memory of a chunk of trials.
        checks: refuse bad values of S, the pilots and the noise variance, and warn when a trial is lost, or
            when its first frames fit badly.
    """

    def __init__(
        self, doppler: float = 0.01, *, direct: bool = False, memory_mb: float | None = None, checks: bool = True
    ) -> None:
        super().__init__()
        require_number("doppler, in cycles a frame,", doppler, 0, FASTEST)
        if memory_mb is not None:
            require_number("memory_mb", memory_mb, 0, 1e7)
        self.doppler = doppler
        self.direct = direct
        self.memory_mb = memory_mb
        self.checks = checks

    @torch.no_grad()
    def forward(
        self,
        Y: Tensor,
        design: Design,
        pilots: Tensor | None = None,
        noise_var: Tensor | float | None = None,
        *,
        state: TrackerState | None = None,
    ) -> tuple[Tracked, TrackerState]:
        """Estimate the channels and symbols of the next frames, and return them with the state for the next call.

        The estimate has the further field `lost`. A trial whose signal is zero, not finite, or noise alone counts as
        a dropped frame: it has `failed`, and its state goes on by prediction.

        Args:
            Y: the received signal, (..., I, K, M_R, T). Its I frames follow those of the call before.
            design: what the surface and the transmitter did. It may differ from call to call, and so may K.
            pilots: the known first rows of X, (rows, M_T). One row of ones by default.
            noise_var: of an entry of Y, one number or one for each trial. Estimated by default.
            state: what the call before returned, or None for the first frame.
        """
        design = for_link(design, self.direct, offsets=False)
        call = Call(as_complex(Y, "Y"), design, pilots, noise_var, None, None)
        system = sizes_of(call.Y, design, pilots, direct=bool(self.direct))
        plan = _plan(system)
        if state is not None:
            state = checked_state(state, call.Y, system)
        if is_real(Y):
            warn([BdrisWarning(REAL)])
        trials = checked_trials(call, system, torch.complex128, self.checks)

        results = []
        for run in chunks(len(trials.Y), plan.entries * trials.Y.element_size(), trials.Y.device, self.memory_mb):
            track = None if state is None else select(state._track, run)
            results.append(self._receive(plan, trials.part(run), track))
        estimates, tracks = zip(*results, strict=True)
        estimate = Tracked(**{name: _joined(*(vars(one)[name] for one in estimates)) for name in vars(estimates[0])})
        track, H = each(_joined, *tracks)
        if self.checks:
            warn(_of_new_searches(track, state, system))
            if state is None:
                warn(_of_a_wrong_model(estimate))
        estimate = cast(Tracked, as_the_caller_expects(estimate, call.Y))
        return estimate, TrackerState(track, H, call.Y.shape[:-4], call.Y.dtype)

    def _receive(self, plan: Plan, trials: Trials, known: Track | None) -> tuple[Tracked, tuple[Track, Tensor]]:
        """One chunk of trials: follow each, begin anew those that are lost, and let those without a signal coast."""
        chunk = _at_unit_scale(plan, trials)
        problem = chunk.problem
        before = empty_track(problem, max(self.doppler, SLOWEST)) if known is None else into_chunk(known, chunk)
        design = trials.prepared.design
        seen = before._replace(coverage=before.coverage.including(design))
        followed = follow(problem, seen)

        received = problem.usable & ~followed.silent
        is_first = before.blocks == 0
        is_other_channel = ~before.searching & (followed.broken | ~_is_finite(followed))
        broken = is_first | is_other_channel | before.is_stuck
        in_trouble = broken | before.searching
        if shows_scales(design) and can_be_solved_alone(trials):
            in_trouble = in_trouble | seen.coverage.lacks_scales
        places = indices_of(received & in_trouble)
        if len(places):
            some = trials.part(places)
            anew = restarted(some, _at_unit_scale(plan, some), *select((seen, followed, broken), places))
            followed = put(followed, places, anew)

        received = received & _is_finite(followed)
        after = where(received, followed.track, before.coasted(problem.system.I))
        H = with_white_prior(after.A).mean() @ problem.static.inverse
        estimate = _estimate(plan, chunk, followed, received, lost=after.searching | (received & is_other_channel))
        return estimate, (out_of_chunk(after, chunk), H)


def _plan(s: Sizes) -> Plan:
    """What the boundary needs to know. The tracker calls its solver itself, since that also returns a track."""
    entries = 8 * s.entries + 6 * len(SPEEDS) * ((s.I + 1) * s.M_T * s.N) ** 2
    if entries > MAX_ENTRIES or (s.I > 1 and s.I * s.M_T * s.N > MOST_AT_ONCE):
        raise BdrisError(
            f"The tracker keeps a covariance of all {s.I * s.M_T * s.N} entries of G in a call, which is too large. "
            "Give it one frame at a time, as in Y[..., i : i + 1, :, :, :], or reduce N or M_T."
        )
    return on_link(Plan(None, entries, Biased), s)


def _at_unit_scale(plan: Plan, trials: Trials) -> Scaled:
    """As for any receiver. A noise variance that was given does not count what a subtracted direct path has added."""
    chunk = at_unit_scale(plan, trials)
    if chunk.given_noise is None:
        return chunk
    noise = chunk.given_noise * trials.prepared.design.noise_gain
    return chunk._replace(problem=chunk.problem._replace(measured_noise=noise))


def _estimate(plan: Plan, chunk: Scaled, followed: Followed, received: Flags, lost: Flags) -> Tracked:
    """The estimate of a chunk, with the status that its tracks give it."""
    s = chunk.problem.system
    noise_is_given = chunk.given_noise is not None
    chunk = chunk._replace(limit=_largest_residual(chunk, followed.noise))
    if not noise_is_given:
        chunk = chunk._replace(given_noise=followed.noise)
    estimate = scaled_back(plan, chunk, followed.solution._replace(failed=~received))
    if not noise_is_given:
        estimate = with_hidden_misfits(estimate, chunk.Y, s)

    searching = received & followed.track.searching
    coverage = followed.track.coverage
    is_open = (followed.uncertainty > LARGE_UNCERTAINTY) | ~coverage.has_seen(0.45 * blocks_to_search(s))
    assert estimate.bad_fit is not None
    status = {
        "converged": received & ~searching,
        "bad_fit": estimate.bad_fit | searching,
        "rescued": received & lost & ~searching,
        "ill_posed": received & (is_open | coverage.lacks_scales),
    }
    return Tracked(**vars(estimate) | status, lost=lost)


def _largest_residual(chunk: Scaled, noise_of_track: Numbers) -> Numbers:
    """The residual energy that noise explains. Only the symbols count as absorbing any, since a track holds the rest.

    A track takes a lasting misfit for noise. So if no variance is given, the spare slots set a second limit.
    """
    s = chunk.problem.system
    numbers = left_by_symbols(s)
    least_noise = 100 * LOWEST_NOISE * s.M_T * s.N
    if chunk.given_noise is not None:
        assert chunk.problem.measured_noise is not None
        return GIVEN_TOLERANCE * most_noise(numbers) * chunk.problem.measured_noise.clamp_min(least_noise)

    limit = GIVEN_TOLERANCE * most_noise(numbers) * noise_of_track
    spare = spare_of(chunk.Y, s)
    if spare is None:
        return limit
    return limit.minimum(2 * most_noise(numbers, measured_on=spare.numbers) * spare.variance.clamp_min(least_noise))


def _is_finite(followed: Followed) -> Flags:
    """Whether a trial's filters and its information on A have come through the frames."""
    track = followed.track
    total = track.G.states.mean.sum((1, 2, 3)) + track.A.rhs.sum((1, 2)) + track.G.doppler
    return total.abs() < torch.inf


def _of_new_searches(track: Track, before: TrackerState | None, s: Sizes) -> list[Warning]:
    """A warning in the call in which a search begins."""
    begun = track.searching & (track.blocks > 0)
    if before is not None:
        begun = begun & (~before._track.searching | (before._track.blocks == 0))
    count = int(begun.sum())
    if not count:
        return []
    message = (
        f"The tracker does not know the channel of {count} of {len(begun)} trial(s), and this frame cannot show it "
        f"alone. It searches over the next frames, and `estimate.lost` marks those estimates until it is found. "
        f"A frame of about K={max(s.M_T * (s.N + s.direct), s.fewest_blocks)} blocks finds it at once."
    )
    return [TrialWarning(message)]


def _of_a_wrong_model(first: Tracked) -> list[Warning]:
    """A warning of trials whose first frames fit badly, although they had blocks enough to be solved alone."""
    assert first.bad_fit is not None
    count = int((first.bad_fit & ~first.lost).sum())
    if not count:
        return []
    message = f"The model fits {count} of {len(first.lost)} trial(s) badly, and `bad_fit` marks them. "
    return [MisfitWarning(message + CAUSES)]


def _joined(*parts: Tensor) -> Tensor:
    return torch.cat(parts)
