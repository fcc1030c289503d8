defaults:
  - link
  - receiver
  - channel: rayleigh
  - _self_
  - experiment: null

receiver:
  name: tucker      # or pakron, or any other semi-blind receiver
  shared: null      # false; true for one set of learned values in all layers
  backward_layers: null  # differentiate through only the last so many layers. null: all
design: random_fixed  # where P and W start
learn: null         # any of step, ridge, momentum, decisions, P, W; also start, calibration. null: the first six
loss: nmse          # nmse, composite, symbols, residual; with no receiver in the loop, crb or coherence
phase_bits: 0       # keep P on a grid of 2^bits phases. 0: no grid
W_limit: modulus    # modulus: every |W| is one. power: only their mean square
known_noise: true   # tell the receiver the noise variance; false has it estimated
force: false        # train a setup that cannot be identified
train:
  steps: 600
  batch_size: 64    # for each rank
  snr_db: [0, 20]   # each trial's SNR is drawn from this range
  lr: 0.03          # for the receiver; both rates fall to zero along a cosine
  design_lr: 0.05   # for P and W
  clip: 5.0         # largest norm of a gradient
  validate_every: 100  # steps; a checkpoint is written each time
  validation_trials: 512
  devices: 1        # ranks on each node
  nodes: 1
snr_db: [0, 10, 20]  # the points of the closing test
trials: 1000        # at each of them
plot:
  metrics: [nmse_cascade_db, ser]
  x: null
