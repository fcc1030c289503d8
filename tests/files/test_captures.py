import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bdris_torch.errors import BdrisError, BdrisWarning
from bdris_torch.files.arrays import read_arrays
from bdris_torch.files.captures import read_capture, write_estimate
from bdris_torch.files.layout import Reading
from tests.files.samples import (
    MATLAB,
    OCTAVE,
    QUICK_MATLAB,
    capture,
    cells,
    gaussian,
    in_paper_axes,
    save,
    signal,
)

PLAIN = capture()
PAPER = in_paper_axes(PLAIN)
Y, P, W, S = PLAIN.values()


def assert_holds(read, variables):
    assert_array_equal(read.Y.numpy(), variables["Y"], strict=True)
    for name in "PWS":
        assert_allclose(getattr(read.design, name).numpy(), variables[name] + 0j, rtol=1e-6)


def misfit(read, H, G, X):
    Y = signal(H, read.design.S.numpy(), read.design.P.numpy(), G, read.design.W.numpy(), X)
    assert Y.shape == read.Y.shape
    return np.linalg.norm(Y - read.Y.numpy()) / np.linalg.norm(Y)


@settings(max_examples=100)
@given(
    sizes=st.fixed_dictionaries(dict.fromkeys(["I", "K", "M_R", "T", "N", "M_T"], st.integers(1, 4))),
    trials=st.sampled_from([(), (2,), (3, 2)]),
    scale=st.sampled_from([1e-20, 1, 1e10]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    form=st.sampled_from(["npz", *QUICK_MATLAB]),
)
def test_any_size_scale_and_format_gives_the_stored_signal(tmp_path_factory, sizes, trials, scale, dtype, form):
    variables = capture(trials, **sizes)
    variables |= {"Y": (scale * variables["Y"]).astype(dtype), "noise_var": scale**2}
    stored = variables if form == "npz" else in_paper_axes(variables)
    read = read_capture(save(tmp_path_factory.mktemp("capture"), stored, form))
    assert_holds(read, variables)
    assert read.design.P.dtype == read.Y.dtype
    assert read.noise_var.tolist() == scale**2


@pytest.mark.parametrize("form", MATLAB)
def test_a_struct_with_other_letter_case_frames_in_cells_and_clutter(tmp_path, form):
    frames = cells([PAPER["Y"][..., i].astype(np.complex64) for i in range(6)])
    run = {"y": frames, "p": P, "Pilots": W[:3], "tx": {"W": W}, "s": S}
    path = save(tmp_path, {"run": run, "p": 3.0, "s0": 2.0, "plot": {"s0": S}}, form)
    read = read_capture(path.rename(tmp_path / "día 1, [a=b].dat"))
    assert_holds(read, PLAIN | {"Y": Y.astype(np.complex64)})
    assert_array_equal(read.pilots, W[:3].astype(np.complex64))


@pytest.mark.parametrize("form", ["v7", "v7.3", "text"])
def test_a_cell_array_of_frames_by_trials(tmp_path, form):
    variables = capture(trials=(2,))
    stored = in_paper_axes(variables)
    stored["Y"] = cells([stored["Y"][..., i, trial] for trial in range(2) for i in range(6)], (6, 2))
    assert_holds(read_capture(save(tmp_path, stored, form)), variables)


@pytest.mark.parametrize("name", ["capture.txt", "capture_v7.mat"])
def test_what_octave_saved_fits_the_model(name):
    read, truth = read_capture(OCTAVE / name), read_arrays(OCTAVE / name, "HGX")
    assert misfit(read, truth["H"], np.moveaxis(truth["G"], -1, 0), truth["X"]) < 1e-6
    assert_allclose(read.pilots, truth["X"][:2], rtol=1e-6)
    assert read.noise_var == 0.25


@pytest.mark.parametrize(
    "name", ["paper_v7.mat", "one_frame_v6.mat", "octave_text.mat", "six_trials_v73.mat", "six_trials.npz"]
)
def test_the_external_captures_fit_their_truth_to_the_noise(external_data, name):
    path = external_data / "captures" / name
    H, G, X = read_arrays(path, ["H_true", "G_true", "X_true"]).values()
    if name.endswith(".mat"):
        H, X = (np.moveaxis(array, (0, 1), (-2, -1)) for array in (H, X))
        G = np.moveaxis(np.atleast_3d(G), (0, 1, 2), (-2, -1, -3))
    assert 0.02 < misfit(read_capture(path), H, G, X) < 0.05


@pytest.mark.parametrize("form", ["npz", "v7"])
@pytest.mark.parametrize("dtype", [float, np.float32, np.int8, np.uint8, bool])
def test_w_may_be_of_any_real_type(tmp_path, form, dtype):
    coding = {"W": (W.real > 0).astype(dtype)}
    assert_holds(read_capture(save(tmp_path, (PLAIN if form == "npz" else PAPER) | coding, form)), PLAIN | coding)


def test_big_endian_and_fortran_ordered_npz(tmp_path):
    stored = {name: np.asfortranarray(array.astype(">c16")) for name, array in PLAIN.items()}
    assert_holds(read_capture(save(tmp_path, stored)), PLAIN)


def test_one_frame_and_one_transmit_antenna_without_their_axes_in_npz(tmp_path):
    read = read_capture(save(tmp_path, PLAIN | {"Y": Y[0], "W": W[:, 0], "pilots": [1, -1, 1]}))
    assert_holds(read, PLAIN | {"Y": Y[:1], "W": W[:, :1]})
    assert read.pilots.tolist() == [[1], [-1], [1]]


def test_sparse_and_empty_variables(tmp_path):
    stored = PAPER | {"S": scipy.sparse.csc_array(np.triu(S)), "pilots": np.zeros((0, 0))}
    read = read_capture(save(tmp_path, stored, "v7"))
    assert_holds(read, PLAIN | {"S": np.triu(S)})
    assert read.pilots is None


@given(order=st.permutations(range(5)))
def test_any_order_of_axes_can_be_named(tmp_path_factory, order):
    variables = capture(trials=(2,))
    path = save(tmp_path_factory.mktemp("axes"), variables | {"Y": variables["Y"].transpose(order)})
    axes = [["trial", "I", "K", "M_R", "T"][axis] for axis in order]
    assert_holds(read_capture(path, Reading(axes=axes)), variables)


@pytest.mark.parametrize(
    ("form", "axes", "last"),
    [
        ("npz", None, False),
        ("v7", None, True),
        ("npz", "paper", True),
        ("v7", ["trial", "I", "K", "M_R", "T"], False),
    ],
)
def test_each_trial_may_have_its_own_design_and_noise(tmp_path, form, axes, last):
    variables = capture(trials=(8,)) | {
        "P": gaussian(np.random.default_rng(1), 8, 7, 4),
        "noise_var": np.arange(8),
    }
    variables["Y"][1], variables["Y"][2, 0], variables["P"][3] = 0, np.nan, np.nan
    stored = in_paper_axes(variables) | {"P": np.moveaxis(variables["P"], 0, -1)} if last else variables
    read = read_capture(save(tmp_path, stored, form), Reading(axes=axes))
    assert_holds(read, variables)
    assert read.noise_var.tolist() == list(range(8))


@pytest.mark.parametrize(
    ("stored", "option", "reading"),
    [
        (PAPER | {"y": PAPER["Y"][::-1]}, "names.Y=Y or names.Y=y", {"names": {"Y": "Y"}}),
        ({"rx": PAPER["Y"], "P": P, "W": W, "S": S}, "rx (3×5×7×6)", {"names": {"Y": "rx"}}),
        ({"a": PAPER | {"P": -P, "S": -S}, "b": PAPER}, "names.Y=b.Y", {"names": {"Y": "b.Y"}}),
        (
            PAPER | {"run": PAPER, "Y": {}},
            "names.Y=NAME",
            {"names": {"Y": "run.Y", "P": "P", "W": "W", "S": "S"}},
        ),
        ({"Y": PAPER["Y"], "P": P, "W": W, "ris": {"S": S}}, "names.S=ris.S", {"names": {"S": "ris.S"}}),
        (PAPER | {"pilots": np.ones((9, 9))}, "names.pilots=null", {"names": {"pilots": None}}),
        (PAPER | {"P": P.T}, "transpose=[P]", {"transpose": ["P"]}),
        (PAPER | {"W": W.T}, "transpose=[W]", {"transpose": "W"}),
        (PAPER | {"P": P.T, "W": W.T}, "transpose=[P,W]", {"transpose": ["P", "W"]}),
        (PAPER | {"pilots": W[:3].T}, "transpose=[pilots]", {"transpose": ["pilots"]}),
        (PLAIN, "axes=library", {"axes": "library"}),
        (PAPER | {"Y": Y.transpose(1, 2, 3, 0)}, "axes=[K,M_R,T,I]", {"axes": ["K", "M_R", "T", "I"]}),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(tmp_path, stored, option, reading):
    path = save(tmp_path, stored, "v7")
    with pytest.raises(BdrisError) as refusal:
        read_capture(path)
    assert option in str(refusal.value)
    assert_holds(read_capture(path, Reading(**reading)), PLAIN)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"Y": np.zeros((0, 0))}, "Y is empty"),
        ({"Y": "words"}, "Y is text"),
        ({"Y": cells([Y[0], Y[0, :2]])}, "same size"),
        ({"Y": cells([Y[0], "words"])}, "cell 2 holds text"),
        ({"Y": np.zeros((4097, 1, 7))}, "M_R comes out as 4097"),
        ({"P": np.dstack([P] * 6)}, "P holds 6 matrices, but Y holds 1 trial"),
        ({"pilots": np.ones((6, 2))}, "at most T=5 rows"),
        ({"pilots": [[1, np.inf]]}, "pilots holds NaN or infinity"),
        ({"noise_var": -30}, "not in dB"),
        ({"noise_var": np.nan}, "noise_var holds NaN"),
        ({"noise_var": [1, 2]}, "one for every trial"),
    ],
)
def test_an_unusable_capture_is_refused(tmp_path, change, message):
    with pytest.raises(BdrisError, match=message):
        read_capture(save(tmp_path, PAPER | change, "v7"))


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"axes": "matlab"}, "library, paper, or a list"),
        ({"axes": ["M_R", "T", "k"]}, "Unknown entry of axes 'k'"),
        ({"axes": ["K", "T", "T"]}, "T twice"),
        ({"axes": ["M_R", "T"]}, "lacks K"),
        ({"axes": ["I", "K", "T"]}, "names only 3 axes"),
        ({"names": "rx"}, "names.Y=rx"),
        ({"names": {"pilot": "x"}}, "Did you mean 'pilots'"),
        ({"names": {"S": 3}}, "name of a variable"),
        ({"names": {"S": "absent"}}, "no variable absent"),
        ({"angles": True}, "radians, degrees or false"),
        ({"transpose": ["Y"]}, "Unknown entry of transpose"),
        ({"transpose": True}, "a list such as"),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, reading, message):
    with pytest.raises(BdrisError, match=message):
        read_capture(save(tmp_path, PLAIN), Reading(**reading))


def test_a_real_signal_gets_a_warning(tmp_path):
    with pytest.warns(BdrisWarning, match="one complex array"):
        assert_array_equal(read_capture(save(tmp_path, PLAIN | {"Y": Y.real})).Y, Y.real)


@pytest.mark.parametrize("trials", [(), (8,), (8, 9)])
def test_an_estimate_has_the_axes_of_its_format(tmp_path, trials):
    cores = {"H": (3, 4), "G": (6, 4, 2), "X": (5, 2), "llr": (5, 2, 7), "iterations": ()}
    estimate = {name: torch.rand(trials + core) for name, core in cores.items()} | {"receiver": "tucker"}
    write_estimate(tmp_path / "out.npz", estimate)
    write_estimate(tmp_path / "out.mat", estimate)
    npz, mat = read_arrays(tmp_path / "out.npz"), scipy.io.loadmat(tmp_path / "out.mat")
    for name in cores:
        assert_array_equal(npz[name], estimate[name], strict=False)
    for name, axes in {"H": "rn->rn", "G": "inm->nmi", "X": "tm->tm", "llr": "tmb->tmb"}.items():
        assert_array_equal(mat[name], np.einsum(f"...{axes}...", npz[name]), strict=True)
    assert_array_equal(mat["iterations"].squeeze(), npz["iterations"], strict=True)
    assert mat["format_version"].item() == npz["format_version"].item() == 2  # version 1 has no "receiver"
    assert mat["receiver"].item() == "tucker"
