# @package _global_
# For train. The shipped model rayleigh-k16.
system: {K: 16}
design: chirp
train: {steps: 1000, snr_db: [0, 25]}
trials: 2000
