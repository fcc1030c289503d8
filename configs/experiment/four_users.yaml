# @package _global_
# For train, with channel.file=BANK. P, W and the layers for four users of one antenna each, with one prior for all.
defaults:
  - override /channel: bank

system: {users: 4, M_T: 4, K: 16, T: 8}
user_gains_db: [0, 0, -5, -10]
receiver:
  layers: 6
  ridge: 0
  priors:
    H: {name: gaussian, rank: 32, trainable: true}
    G: {name: gaussian, trainable: true}
design: chirp
learn: [step, ridge, momentum, decisions, start, P, W]
loss: stream_nmse
train: {steps: 200, batch_size: 32, snr_db: [0, 24], design_lr: 0.08, validate_every: 50, validation_trials: 256}
rivals: [untrained, equal_depth, gaussian_prior, mixture_prior, same_priors]
trials: 256
