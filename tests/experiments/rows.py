"""Made-up rows of results, for tests of figures and tables."""

SNRS = (0.0, 10.0, 20.0)


def row(receiver, snr_db, value, **more):
    costs = {"slots": 256, "energy": 512.0, "data_symbols": 6, "bits_per_symbol": 6}
    labels = {"receiver": receiver, "design": "random", "snr_db": snr_db, "uses_truth": False, "trials": 1000}
    return labels | costs | {"nmse_cascade_db": value} | more


def curve(receiver, offset=0.0, **more):
    return [row(receiver, snr, offset - snr, **more) for snr in SNRS]


def error_rates(receiver, rates):
    return [row(receiver, snr, -snr, ser=p, ser_high=4e-3, ber=p / 6) for snr, p in zip(SNRS, rates, strict=True)]


def ablation(depths=(1, 2, 3, 5, 8)):
    """Two methods that change with the depth, and one that does not."""
    offsets = {"learned": lambda n: 6 / n, "untrained": lambda n: 9 / n, "classical, converged": lambda n: 1.0}
    return [
        point
        for n in depths
        for name, offset in offsets.items()
        for point in curve(name, offset(n), **{"vary.receiver.layers": n})
    ]
