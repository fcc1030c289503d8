"""The names that figures and tables give to methods, metrics and settings.

A name may hold mathematics between dollar signs. Any other dollar sign in it is escaped with a backslash.
"""

import math
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from bdris_torch.errors import unknown

Row = dict[str, Any]
"""One method at one point, with the columns of results.csv."""

METRICS = {
    "nmse_cascade_db": "Cascade NMSE (dB)",
    "nmse_cascade_median_db": "Median cascade NMSE (dB)",
    "nmse_worst_stream_db": "Cascade NMSE of the worst stream (dB)",
    "nmse_worst_user_db": "Cascade NMSE of the worst user (dB)",
    "nmse_direct_db": r"NMSE of the direct path $\mathbf{D}$ (dB)",
    "nmse_predicted_db": "Cascade NMSE of the prediction (dB)",
    "track_lost": "Share of trials that the tracker flags as lost",
    "offset_rmse": "RMS error of the offsets (radians a frame)",
    "nmse_h_db": r"NMSE of $\mathbf{H}$, aligned with the truth (dB)",
    "nmse_g_db": r"NMSE of $\mathbf{G}$, aligned with the truth (dB)",
    "nmse_composite_db": "Composite NMSE, no alignment (dB)",
    "nmse_composite_aligned_db": "Composite NMSE, semi-blind aligned (dB)",
    "ser": "Symbol error rate",
    "ber": "Bit error rate",
    "iterations": "Mean number of iterations",
    "ms_per_trial": "Run time per trial (ms)",
    "rate": "Rate (bits per slot)",
    "training_rate": "Rate that training carries (bits per slot)",
    "net_rate": "Rate net of training (bits per slot)",
    "lost": "Share of lost trials",
    "bad_fit": "Share of flagged trials",
    "ill_posed": "Share of ill-posed trials",
    "failed": "Share of failed trials",
    "unconverged": "Share of unconverged trials",
}
FRAME = "vary.frame"
"""The column of a comparison that follows a moving user."""
TITLES = METRICS | {"fewest_blocks": "Smallest number of blocks, $K$", "vary.learn": "What learns"}
SIZES = {
    "N": "surface elements",
    "M_R": "receive antennas",
    "M_T": "transmit antennas",
    "I": "frames",
    "K": "blocks",
    "T": "slots in a block",
    "Q": "groups",
}
METHODS = {
    "zf": "ZF with the true channels",
    "crb": "Cramér–Rao bound",
    "bound": "Cramér–Rao bound",
    "perfect": "BD-RIS with the true channels",
    "diagonal": "Diagonal RIS with the true channels",
    "pakron_printed": r"PAKRON given a true row of $\mathbf{\Omega}$",
    "covariance": "Covariance-aware TUCKER",
    "data_aided": "Data-aided",
    "known_rows": "Known rows alone",
    "known_symbols": "Bound, every symbol known",
    "model": "Learned",
    "paper": "As in the paper",
    "equal_depth": "Classical, equal depth",
    "converged": "Classical, converged",
    "decided": "Classical, with decisions",
    "covariance_aware": "Covariance-aware",
    "covariance_same_design": "Covariance-aware, same design",
    "same_priors": "Same priors, untrained",
}
WORDS = {
    **{word: word.upper() for word in ("tucker", "pakron", "ls", "btkf", "btals", "zf", "crb", "dft", "als", "mmse")},
    **{word: word.upper() for word in ("nmse", "ser", "ber", "snr", "lmmse", "omp", "amp", "em", "gmm", "cnn", "mlp")},
    "ls krf": "LS-KRF",
    "gauss newton": "Gauss–Newton",
    "gaussian": "Gaussian",
    "rayleigh": "Rayleigh",
    "rician": "Rician",
}
UNITS = {"db": "dB", "deg": "degrees", "ms": "ms", "mb": "MB"}
KNOWN_WORD = re.compile(rf"\b({'|'.join(sorted(WORDS, key=len, reverse=True))})\b(?!\.\w)")
"""One of `WORDS`, unless it is the stem of a file's name."""
LEADING_SYMBOL = re.compile(r"[a-z]( *[=<>≤≥]|[\u0300-\u036f\u2070-\u209f²³])")
"""A letter before a relation, an accent, a power or an index."""
FORMULA = re.compile(r"((?<!\\)\$[^\s$](?:[^$]*[^\s$])?(?<!\\)\$(?!\d))")
"""Dollar signs that hug what is between them, as those of two prices do not."""


def method_name(label: str) -> str:
    """The name to print for a method's label: "ls_krf" is LS-KRF, and "short btals" is Short BTALS."""
    return METHODS.get(label) or _sentence(label)


def metric_title(column: str, rows: Sequence[Row] = ()) -> str:
    """The axis title of any column. One that is not listed gets its own words, and the unit that it ends in.

    The rate of `rows` that have several users is called their sum rate.
    """
    if column in ("rate", "net_rate") and has_users(rows):
        return TITLES[column].replace("Rate", "Sum rate")
    if column in TITLES:
        return TITLES[column]
    key = _key(column)
    if key in SIZES:
        return f"Number of {SIZES[key]}, ${key}$"
    name, unit = _split_unit(key)
    title = _sentence(name)
    if name.startswith(("prior_of_", "update_of_")):  # whose capital is a factor's name
        title = title[0].upper() + title[1:]
    return f"{title} ({unit})" if unit else title


def setting_name(column: str, value: Any) -> str:
    """One value of a varied setting, as in "$K$ = 16" or "SNR = 10 dB"."""
    key = _key(column)
    name, unit = _split_unit(key)
    subject = f"${key}$" if key in SIZES else words(name)
    return f"{subject} = {value_name(value)} {unit}".rstrip()


def common_snr(rows: list[Row], x: str) -> str:
    """The SNR of all these rows, for a legend or a caption; empty if they have several, or the x axis shows it."""
    snrs = {row.get("snr_db") for row in rows}
    if x == "snr_db" or len(snrs) != 1 or None in snrs:
        return ""
    return setting_name("snr_db", snrs.pop())


def value_name(value: Any) -> str:
    """The value of a setting. A list loses its brackets and quotes."""
    if isinstance(value, float):
        return f"{value:g}".replace("inf", r"$\infty$")
    text = str(value)
    if listed := re.fullmatch(r"\[(.+)\]", text):
        text = re.sub(r",\s*", ", ", listed[1])
        text = text.replace("'", "").replace('"', "")
    return words(text)


def words(text: str) -> str:
    """Text with its acronyms in capitals and spaces for its underscores. Its mathematics stays as it was typed."""
    parts = []
    for part in FORMULA.split(printable(text)):
        if FORMULA.fullmatch(part) and _can_be_set(part):
            parts.append(part)
        else:
            prose = part.replace("_", " ").replace("$", r"\$")
            parts.append(KNOWN_WORD.sub(lambda found: WORDS[found[0]], prose))
    return "".join(parts).strip()


def printable(text: str) -> str:
    """With a space for each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def is_error_rate(metric: str) -> bool:
    """Whether zero means only that no error was seen."""
    return bool({"ser", "ber"} & set(metric.split("_")))


def has_users(rows: Sequence[Row]) -> bool:
    """Whether any of these rows is of a link with several users."""
    return any(row.get("users", 1) > 1 for row in rows)


def varied_columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row if name.startswith("vary.")))


def at_some_frames(rows: list[Row], most: int) -> list[Row]:
    """The rows of at most so many evenly spaced frames, the last among them. Rows that have no frame are all kept."""
    frames = sorted({row[FRAME] for row in rows if FRAME in row}, reverse=True)
    kept = frames[:: max(1, math.ceil(len(frames) / most))]
    return [row for row in rows if FRAME not in row or row[FRAME] in kept]


def x_column(rows: list[Row], x: str | None = None) -> str:
    """The column along the x axis. By default: the frame, the SNR, or the first varied setting if there is one SNR."""
    varied = varied_columns(rows)
    if x is None and FRAME in varied:
        return FRAME
    if x is None:
        return varied[0] if varied and len({row.get("snr_db") for row in rows}) == 1 else "snr_db"
    for column in (f"vary.{x}", x):
        if any(column in row for row in rows):
            return column
    raise unknown("x axis", x, ["snr_db", *(name.removeprefix("vary.") for name in varied)])


def _key(column: str) -> str:
    """The part of a dotted key that says what it is: "K" of system.K, but "channel" of channel.name."""
    parts = column.removeprefix("vary.").split(".")
    if len(parts) > 2 and parts[1] in ("priors", "updates"):  # as in receiver.priors.G.rank
        options = [part for part in parts[3:] if part != "name"]
        return "_".join([parts[1].removesuffix("s"), "of", parts[2], *options])
    if len(parts) > 1 and parts[-1] == "name":
        return parts[-2]
    return parts[-1] if parts[0] in ("system", "receiver", "impairments", "channel") else "_".join(parts)


def _split_unit(key: str) -> tuple[str, str]:
    name, _, last = key.rpartition("_")
    return (name, UNITS[last]) if name and last in UNITS else (key, "")


def _sentence(text: str) -> str:
    """With a capital first, unless its author chose capitals of their own or began with a symbol, as in "n = 4"."""
    name = words(text)
    if text.islower() and name[:1].isascii() and not LEADING_SYMBOL.match(name):
        return name[:1].upper() + name[1:]
    return name


@cache
def _can_be_set(formula: str) -> bool:
    """Whether Matplotlib can set a formula. It knows TeX's mathematics, and none of its commands that read files."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        return False
    return True
