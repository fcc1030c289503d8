# @package _global_
# For train, with channel.file=BANK or captures=FILE. Priors inside the layers, learned together with P and W.
receiver:
  layers: 6
  ridge: 0
  priors:
    H: {name: gaussian, rank: 32, trainable: true}
    G: {name: mixture, components: 4, rank: 20, trainable: true}
design: chirp
learn: [step, ridge, momentum, decisions, start, P, W]
loss: mean_nmse
W_limit: power
train: {steps: 200, batch_size: 32, snr_db: [0, 24], design_lr: 0.08, validate_every: 50}
