# @package _global_
# For train. The shipped model geometric-k64: sparse priors, on a fully connected reciprocal surface.
defaults:
  - override /channel: geometric

system: {K: 64, Q: 1}
design: reciprocal
receiver:
  layers: 6
  ridge: 0
  priors:
    H: {name: sparse, paths: 3, trainable: true}
    G: {name: sparse, paths: 3, trainable: true}
learn: [step, ridge, momentum, decisions, start]
train: {steps: 100, batch_size: 24, validate_every: 50, validation_trials: 256}
