"""The names that figures and tables give to methods, metrics and settings.

A name may hold mathematics between dollar signs. A dollar sign in a user's own text is escaped.
"""

import re
from typing import Any

from bdris_torch.errors import unknown

Row = dict[str, Any]
"""One method at one point, with the columns of results.csv."""

METRICS = {
    "nmse_cascade_db": "Cascade NMSE (dB)",
    "nmse_cascade_median_db": "Median cascade NMSE (dB)",
    "nmse_worst_stream_db": "Cascade NMSE of the worst stream (dB)",
    "nmse_h_db": r"NMSE of $\mathbf{H}$, aligned with the truth (dB)",
    "nmse_g_db": r"NMSE of $\mathbf{G}$, aligned with the truth (dB)",
    "nmse_composite_db": "Composite NMSE, no alignment (dB)",
    "nmse_composite_aligned_db": "Composite NMSE, semi-blind aligned (dB)",
    "ser": "Symbol error rate",
    "ber": "Bit error rate",
    "iterations": "Mean number of iterations",
    "ms_per_trial": "Run time per trial (ms)",
    "rate": "Rate (bits per slot)",
    "net_rate": "Rate net of training (bits per slot)",
    "lost": "Share of lost trials",
    "bad_fit": "Share of flagged trials",
    "ill_posed": "Share of ill-posed trials",
    "failed": "Share of failed trials",
    "unconverged": "Share of unconverged trials",
}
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


def method_name(label: str) -> str:
    """The name to print for a method's label: "ls_krf" is LS-KRF, and "short btals" is Short BTALS."""
    return METHODS.get(label) or _sentence(label)


def metric_title(column: str) -> str:
    """The axis title of any column. One that is not listed gets its own words, and the unit that it ends in."""
    if column in TITLES:
        return TITLES[column]
    key = _key(column)
    if key in SIZES:
        return f"Number of {SIZES[key]}, ${key}$"
    name, unit = _split_unit(key)
    return _sentence(name) + (f" ({unit})" if unit else "")


def setting_name(column: str, value: Any) -> str:
    """One value of a varied setting, as in "$K$ = 16" or "SNR = 10 dB"."""
    key = _key(column)
    name, unit = _split_unit(key)
    return f"{f'${key}$' if key in SIZES else words(name)} = {value_name(value)} {unit}".rstrip()


def common_snr(rows: list[Row], x: str) -> str:
    """The SNR of all these rows, for a legend or a caption; empty if they have several, or the x axis shows it."""
    snrs = {row.get("snr_db") for row in rows}
    return setting_name("snr_db", *snrs) if x != "snr_db" and len(snrs) == 1 and None not in snrs else ""


def value_name(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}".replace("inf", r"$\infty$")
    listed = re.fullmatch(r"\[(.+)\]", str(value))
    return words(re.sub(r",\s*", ", ", listed[1]).replace("'", "").replace('"', "") if listed else str(value))


def words(text: str) -> str:
    """Text with its acronyms in capitals and spaces for its underscores."""
    text = "".join(c if c.isprintable() and c != "_" else " " for c in text).strip().replace("$", r"\$")
    return re.sub(rf"\b({'|'.join(sorted(WORDS, key=len, reverse=True))})\b(?!\.\w)", lambda m: WORDS[m[0]], text)


def is_error_rate(metric: str) -> bool:
    """Whether zero means only that no error was seen."""
    return bool({"ser", "ber"} & set(metric.split("_")))


def varied_columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row if name.startswith("vary.")))


def x_column(rows: list[Row], x: str | None = None) -> str:
    """The column along the x axis. By default it is the SNR, or the first varied setting if there is one SNR."""
    varied = varied_columns(rows)
    if x is None:
        return varied[0] if varied and len({row.get("snr_db") for row in rows}) == 1 else "snr_db"
    for column in (f"vary.{x}", x):
        if any(column in row for row in rows):
            return column
    raise unknown("x axis", x, ["snr_db", *(name.removeprefix("vary.") for name in varied)])


def _key(column: str) -> str:
    """The part of a dotted key that says what it is: "K" of system.K, but "channel" of channel.name."""
    parts = column.removeprefix("vary.").split(".")
    if len(parts) > 1 and parts[-1] == "name":
        return parts[-2]
    return parts[-1] if parts[0] in ("system", "receiver", "impairments", "channel") else "_".join(parts)


def _split_unit(key: str) -> tuple[str, str]:
    name, _, last = key.rpartition("_")
    return (name, UNITS[last]) if name and last in UNITS else (key, "")


def _sentence(text: str) -> str:
    """With a capital first, unless its author chose capitals of their own."""
    name = words(text)
    return name[:1].upper() + name[1:] if text.islower() and name[:1].isascii() else name
