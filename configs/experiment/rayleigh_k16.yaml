# @package _global_
# For train. The shipped model rayleigh-k16.
system: {K: 16}
design: chirp
train: {steps: 2000}
trials: 4000
