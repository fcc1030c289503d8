"""The commands with which release 0.3 wrote the folders in third_runs/. Those folders are never regenerated."""

TINY = "system.N=4 system.Q=2 system.K=24 system.M_R=3 system.modulation=qpsk device=cpu plot.metrics=[] snr_db=[10]"
COMMANDS = {
    "users": f"evaluate {TINY} trials=4 system.users=2 receivers=[tucker,crb] receiver.layers=2",
    "band": (
        f"evaluate {TINY} trials=4 system.subcarriers=4 system.spacing_hz=120e3 receivers=[wideband] "
        "receiver.layers=2 receiver.ridge=1"
    ),
    "track": f"evaluate {TINY} trials=4 channel.doppler=0.01 frames=4 receivers=[tracker]",
    "train": (
        f"train {TINY} trials=4 system.fresh_symbols=block receiver=data_aided receiver.layers=1 logger=none rivals=[] "
        "train.steps=2 train.validate_every=2 train.batch_size=4 train.validation_trials=4"
    ),
}
