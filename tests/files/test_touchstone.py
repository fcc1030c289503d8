"""Touchstone files, written from impedance matrices by the textbook's formulas."""

import pickle

import numpy as np
import pytest
import torch

import bdris_torch as bd
from bdris_torch.files.touchstone import parser, text
from tests import literal

pytestmark = pytest.mark.filterwarnings("error")
inv = np.linalg.inv


def impedances(ports, seed=0):
    """A passive network that is not reciprocal, so that a transposed matrix cannot pass."""
    return (60 + 15j) * np.eye(ports) + 20 / ports * literal.normal(np.random.default_rng(seed), ports, ports)


def scattering(Z, reference=50, waves="traveling"):
    z = np.broadcast_to(reference, len(Z)).astype(complex)
    scale = {"traveling": z**-0.5, "pseudo": z.real**0.5 / abs(z), "power": z.real**-0.5}[waves]
    reflected = Z - np.diag(z.conj() if waves == "power" else z)
    return np.diag(scale) @ reflected @ inv(Z + np.diag(z)) @ np.diag(1 / scale)


def spelled(entries, notation="RI"):
    pairs = {
        "RI": lambda x: (x.real, x.imag),
        "MA": lambda x: (abs(x), np.angle(x, deg=True)),
        "DB": lambda x: (20 * np.log10(abs(x)), np.angle(x, deg=True)),
    }
    return " ".join("{:.15g} {:.15g}".format(*pairs[notation](x)) for x in entries)


def point(frequency, matrix, notation="RI"):
    """As version 1 lays it out: a two-port by columns on one line, and others by rows of at most four entries."""
    if len(matrix) == 2:
        return f"{frequency} {spelled(matrix.T.flat, notation)}\n"
    lines = [spelled(row[start : start + 4], notation) for row in matrix for start in range(0, len(row), 4)]
    return f"{frequency} " + "\n".join(lines) + "\n"


def version_2(options, ports, data, keywords="[Two-Port Data Order] 21_12\n"):
    head = f"[Version] 2.0\n# {options}\n[Number of Ports] {ports}\n[Number of Frequencies] 1\n"
    return f"{head}{keywords}[Network Data]\n{data}[End]\n"


@pytest.fixture
def read(tmp_path):
    def coupling(name, content, frequency=None):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bd.read_hardware(tmp_path / name, frequency).coupling.numpy()

    return coupling


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("parameter", "SYZ")
@pytest.mark.parametrize("notation", ["RI", "MA", "DB"])
def test_every_parameter_notation_and_version_gives_the_same_network(read, parameter, notation):
    for ports, R in [(1, 50), (2, 50), (2, 75), (3, 1), (5, 75)]:
        Z, options = impedances(ports), f"GHz {parameter} {notation} R {R}"
        normalised = {"S": scattering(Z, R), "Y": inv(Z) * R, "Z": Z / R}[parameter]
        plain = {"S": scattering(Z, R), "Y": inv(Z), "Z": Z}[parameter]
        first = f"# {options}\n" + point(3.5, normalised, notation)
        assert_same(read(f"a.s{ports}p", first), scattering(Z))
        assert_same(read(f"a.{parameter}{ports}P", first), scattering(Z))
        assert_same(read("a.ts", version_2(options, ports, point(3.5, plain, notation))), scattering(Z))


def test_networks_worked_out_by_hand(read):
    assert_same(read("load.s1p", "# GHz Y RI R 50\n1 0.5 0"), [[1 / 3]])  # 100 Ω
    assert_same(read("load.s1p", "# GHz S RI R 75\n1 0 0"), [[0.2]])
    assert_same(read("open.s1p", "# GHz S RI R 75\n1 1 0"), [[1]])
    series_100_ohms = "# GHz Y RI R 50\n1 .5 0 -.5 0 -.5 0 .5 0"  # which has no Z
    assert_same(read("series.s2p", series_100_ohms), [[0.5, 0.5], [0.5, 0.5]])
    through = "# GHz S DB R 75\n1 -inf 0 0 0 0 0 -inf 0"  # which has neither Z nor Y
    assert_same(read("through.s2p", through), [[0, 1], [1, 0]])


def test_hybrid_parameters(read):
    def hybrid(Z):
        return np.array([[np.linalg.det(Z), Z[0, 1]], [-Z[1, 0], 1]]) / Z[1, 1]

    Z = impedances(2)
    assert_same(read("a.h2p", "# H RI R 75\n" + point(1, hybrid(Z / 75))), scattering(Z))
    assert_same(read("a.ts", version_2("G RI R 75", 2, point(1, inv(hybrid(Z))))), scattering(Z))


def test_the_keywords_of_version_2(read):
    Z = impedances(2)
    by_rows = point(1, scattering(Z).T)
    assert_same(read("a.ts", version_2("RI", 2, by_rows, "[Two-Port Data Order] 12_21\n")), scattering(Z))

    Z = (impedances(3) + impedances(3).T) / 2
    S = scattering(Z, [20, 50, 75])
    others = "[Begin Information]\n[Maker] us\n# 1 2\n[End Information]\n[Reference] 20\n50 ! second\n75\n"
    for name, entries in ("Lower", S[np.tril_indices(3)]), ("UPPER", S[np.triu_indices(3)]), ("full", S.flat):
        data = "1 " + spelled(entries).replace(" ", "\n", 4) + "\n[Noise Data]\n1 2 3 4 5\n"
        assert_same(read("any.name", version_2("RI R 1", 3, data, f"[Matrix Format] {name}\n{others}")), scattering(Z))
    assert_same(read("a.s3p", "# RI R 20 50 75\n" + point(1, S)), scattering(Z))


@pytest.mark.parametrize("waves", [None, "traveling", "pseudo", "power"])
def test_complex_port_impedances_that_change_with_frequency(read, waves):
    content = "!Data is not renormalized\n# GHZ S MA\n" + f"! S-parameter uses the {waves} definition\n" * bool(waves)
    for gigahertz in 1, 2, 3:
        z = np.array([45 - 12j, 70 + 5j, 30 + 20j, 50, 90 - 40j]) + gigahertz
        content += point(gigahertz, scattering(impedances(5, gigahertz), z, waves or "traveling"), "MA")
        content += f"! Gamma ! {spelled(1j * z[:4])}\n! {spelled(1j * z[4:])}\n"
        content += f"! Port Impedance{spelled(z[:4])}\n!   {spelled(z[4:])}\n\n"
    assert_same(read("a.s5p", content, 2e9), scattering(impedances(5, 2)))
    assert_same(read("a.s5p", content, 2.5e9), (scattering(impedances(5, 2)) + scattering(impedances(5, 3))) / 2)


def test_port_impedances_as_a_matrix_or_once_for_all_points(read):
    Z, z = impedances(2), np.array([45 - 12j, 70])
    data = point(1, scattering(Z, z))
    assert_same(read("a.s2p", f"# RI R 50\n{data}! Port Impedance {spelled(np.diag(z).flat)}"), scattering(Z))
    assert_same(read("a.s2p", f"! Port Impedance {spelled(z)}\n# RI\n{data}2{data[1:]}", 2e9), scattering(Z))


@pytest.mark.parametrize("waves", ["traveling", "pseudo", "power"])
def test_files_that_scikit_rf_writes(tmp_path, waves):
    skrf = pytest.importorskip("skrf")
    Z = np.stack([impedances(5, seed) for seed in (0, 1)])
    z0 = np.tile([45 - 12j, 70 + 5j, 30 + 20j, 50, 90 - 40j], (2, 1))
    network = skrf.Network(f=[1e9, 2e9], f_unit="Hz", s=skrf.network.z2s(Z, z0, waves), z0=z0, s_def=waves)
    network.write_touchstone(str(tmp_path / "a.s5p"), write_z0=True)
    assert_same(bd.read_hardware(tmp_path / "a.s5p", 2e9).coupling, scattering(Z[1]))


S = scattering(impedances(2))
DATA = point(3.5, S)
PLAIN = "# GHz S RI R 50\n" + DATA


@pytest.mark.parametrize(
    "content",
    [
        "! Port impedance 50 ohm\n" + PLAIN + "! port impedance: 50\n",
        "# S RI R 50 GHz\n" + DATA,
        "#ri r=50 Ohm ! the rest by default\n" + DATA,
        "# MHz RI\n" + point(3500, S),
        "# Hz RI R (50+0j)\n" + point("3.5D+09", S),
        "# RI\n" + point(3.500001, S),
        "\n\n" + PLAIN.replace(" ", "\t").replace("\n", " \r\n\r\n") + "\x1a",
        PLAIN.replace("\n", "\r").replace("-", "\N{MINUS SIGN}").replace(" ", "\N{NO-BREAK SPACE}"),
        "# RI\n" + DATA.replace(" ", "\n"),
        PLAIN + PLAIN,
        PLAIN + point(4, 0 * S) + "3.5 0.7 0.6 69 0.4\n4 2.7 0.4 -33 0.4\n",
        *[("! 50 Ω\n" + PLAIN).encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        ("! 20 °C\n" + PLAIN).encode("cp1252"),
    ],
    ids=range(17),
)
def test_irregular_files_give_the_network_that_was_exported(read, content):
    assert_same(read("a.s2p", content, 3.5e9), S)


def test_the_carrier_is_interpolated_between_its_neighbours_in_any_order(read):
    low, high, far = (scattering(impedances(3, seed)) for seed in range(3))
    content = "# RI\n" + point(3.6, high) + point(1, far) + point(3.4, low) + point(9, far)
    assert_same(read("a.s3p.txt", content, 3.6e9), high)
    assert_same(read("a.s3p", content, 3.45e9), 0.75 * low + 0.25 * high)
    for carrier, message in [(None, "Give the carrier"), (3.5, r"from 1e\+09 to 9e\+09 Hz"), ("3e9", "give a number")]:
        with pytest.raises(bd.BdrisError, match=message):
            read("a.s3p", content, carrier)
    with pytest.raises(bd.BdrisError, match=r"only 3.50001e\+09 Hz, but the carrier is 3.5e\+09"):
        read("a.s3p", "# RI\n" + point(3.50001, low), 3.5e9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (point(3.5, S, "MA"), "no option line"),
        ("# RI\n# MA\n" + DATA, "two different option lines"),
        ("! Port impedance 75 ohm\n" + PLAIN, "another port impedance"),
        (PLAIN + "! Port Impedance 45, -12, 45, -12", "another port impedance"),
        ("!Data is not renormalized\n" + PLAIN, "gives no port impedances"),
        (version_2("RI", 2, DATA, ""), "Two-Port Data Order"),
        (version_2("RI", 2, DATA).replace("Frequencies] 1", "Frequencies] 2"), "cut short"),
    ],
    ids=range(7),
)
def test_a_file_that_leaves_a_doubt_is_read_by_the_standard_with_a_warning(read, content, message):
    with pytest.warns(bd.BdrisWarning, match=message):
        assert_same(read("a.s2p", content), S)


REFUSED = [
    ("a.s2p", "", "empty"),
    ("a.s2p", pickle.dumps([1]), "as a Touchstone file: it holds binary data"),
    ("a.s2p", PLAIN.replace(".", ","), "line 2.*comma"),
    ("a.s2p", PLAIN + "! Port Impedance 45,5 0 45,5 0", "line 3.*comma"),
    ("a.s2p", "Array 7\n" + PLAIN, "line 1, 'Array' is not a number"),
    ("a.s2p", "# GHz S XY\n" + DATA, "unknown word 'xy'"),
    ("a.s2p", "# GHz S RI MA\n" + DATA, "both RI and MA"),
    ("a.s2p", "# RI R 0\n" + DATA, "no positive real part"),
    ("a.s2p", "# RI R 50 50 50\n" + DATA, "3 impedances for 2"),
    ("a.s2p", PLAIN + "# MA\n" + DATA, "middle of the data"),
    ("a.s2p", PLAIN + point(3.5, -S), "lines 2 and 3 give different matrices"),
    ("a.s2p", PLAIN.rsplit(" ", 1)[0], "has 8 numbers.*cut short"),
    ("a.s2p", PLAIN + "1 0 0 0 0\n0 0 0 0", "rising order"),
    ("a.s2p", "# RI\n" + point(3.5, S * np.nan), "NaN"),
    ("a.s2p", "# RI\n" + point(3.5, impedances(2)), "passive"),
    ("a.s2p", "# RI\n3.4 0.1 0\n3.5 0.1 0\n3.6 0.1 0\n", "number of ports"),
    ("a.s2p", "# RI\n" + point(3.5, scattering(impedances(4))), "number of ports"),
    ("a.s2p", PLAIN + "! Port Impedance 45 -12", "need 4"),
    ("a.s2p", PLAIN + "! Port Impedance 50 0 50 0\n" + point(4, S), "2 point.*1 'Port Impedance'"),
    ("a.s2p", PLAIN + "! Port Impedance 50 0 9 0 9 0 50 0", "couple the terminals"),
    ("a.s2p", PLAIN + "! Port Impedance 0 29 0 57", "below cut-off"),
    ("a.s1p", "# Z RI\n3.5 1 0\n! Port Impedance 45 -12", "Export S parameters"),
    ("a.s1p", "# Z RI\n3.5 -1 0", "not passive"),
    ("a.s1p", "# H RI\n3.5 1 0", "only for two ports"),
    ("a.z1p", "# RI\n3.5 0.5 0", "suggests Z"),
    ("a.snp", PLAIN, "Rename"),
    ("a.dat", PLAIN, "Rename"),
    ("a.s12000p", PLAIN, "limit is 1 to 2048"),
    ("a.ts", version_2("RI", 12000, DATA), "limit is 1 to 2048"),
    ("a.ts", version_2("RI", 2, DATA, "[Reference] 50\n"), "1 values for 2 ports"),
    ("a.ts", version_2("RI", 2, DATA, "[Mixed-Mode Order] D1,2 C1,2\n"), "single-ended"),
    ("a.ts", version_2("RI", 2, DATA, "[Sparse Matrix Mapping]\n"), "not supported"),
    ("a.ts", version_2("RI", 2, DATA, "[Begin Information]\n"), "never closed"),
    ("a.ts", version_2("Z RI", 2, DATA).removeprefix("[Version] 2.0"), r"no \[Version\]"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(read, name, content, message):
    with pytest.raises(bd.BdrisError, match=message):
        read(name, content, 3.5e9)


def test_a_missing_file_and_a_folder(tmp_path):
    (tmp_path / "folder.s2p").mkdir()
    for name, message in ("missing.s2p", "Check the path"), ("folder.s2p", "a folder"):
        with pytest.raises(bd.BdrisError, match=message):
            bd.read_hardware(tmp_path / name)


@pytest.mark.parametrize(
    ("module", "limit"), [(text, "MAX_BYTES"), (text, "MAX_LINES"), (text, "MAX_LINE_LENGTH"), (parser, "MAX_POINTS")]
)
def test_each_limit_is_enforced(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(bd.BdrisError, match="limit"):
        read("a.s2p", PLAIN + point(4, S) + point(5, S), 3.5e9)


def test_a_nearly_lossless_array_is_valid_although_rounding_lifts_its_norm_above_one(read):
    lossless = np.linalg.qr(literal.normal(np.random.default_rng(0), 16, 16)).Q
    rounded = (0.99999 * lossless).round(4)
    assert np.linalg.norm(rounded, 2) > 1
    assert_same(read("a.s16p", "# RI\n" + point(1, rounded)), rounded)
    with pytest.warns(bd.BdrisWarning, match="norm 1.005"):
        read("a.s16p", "# RI\n" + point(1, 1.005 * lossless))


def test_a_nearly_lossless_array_is_applied_accurately_in_single_precision():
    design = bd.make_design("reciprocal", bd.System(K=1000)).to(torch.complex64)
    C = (0.9999 * np.linalg.qr(literal.normal(np.random.default_rng(0), 16, 16)).Q).astype(np.complex64)
    Theta = design.scattering.numpy().astype(complex)
    expected = np.linalg.solve(np.eye(16) - Theta @ C, Theta)
    np.testing.assert_allclose(bd.Hardware(C).apply(design).scattering, expected, rtol=1e-4, atol=1e-4)
