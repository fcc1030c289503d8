defaults:
  - link
  - receiver
  - channel: rayleigh
  - optimizer: adam
  - logger: tensorboard
  - callbacks: null
  - _self_
  - experiment: null

receiver:
  name: tucker      # or pakron, or any other semi-blind receiver
  shared: null      # false; true for one set of learned values in all layers
  backward_layers: null  # differentiate through only the last so many layers. null: all
design: random_fixed  # where P and W start
captures: null      # a file of noisy captures, from which alone the priors and the channels to train on are learned
learn: null         # any of step, ridge, momentum, decisions, P, W; also start, calibration, Theta. null: the first six
                    # data_aided has noise and sharpness in place of decisions
loss: nmse          # nmse, mean_nmse, stream_nmse, composite, symbols, residual; with no receiver, crb or coherence
phase_bits: 0       # keep P on a grid of 2^bits phases. 0: no grid
W_limit: modulus    # modulus: every |W| is one. power: only their mean square
known_noise: true   # tell the receiver the noise variance; false has it estimated
force: false        # train a setup that cannot be identified
train:
  steps: 600        # more steps, with the same output_dir, extend a finished run
  batch_size: 64    # for each rank
  snr_db: [0, 20]   # each trial's SNR is drawn from this range
  lr: 0.03          # for the receiver
  design_lr: 0.05   # for P and W
  clip: 5.0         # largest norm of a gradient. 0: no clipping
  validate_every: 100  # steps; a checkpoint is written each time
  validation_trials: 512
  devices: 1        # ranks on each node
  nodes: 1

# optimizer=adam, adamw or sgd. Set its options as in optimizer.weight_decay=0.01.
optimizer:
  schedule: cosine  # how both rates fall: cosine, linear, exponential (to a hundredth) or constant
  warmup: 0         # steps over which they first rise
# logger=tensorboard (the default), csv, wandb, mlflow or none; several as logger=[tensorboard,csv].
logger: {}          # options, as in logger.wandb.project=NAME
# callbacks=early_stopping, learning_rate, or both in a list. By default there are none.
callbacks: {}       # options, as in callbacks.early_stopping.patience=5
trainer:            # any argument of Lightning's Trainer; null is its default. An epoch ends with a validation
  accumulate_grad_batches: null
  limit_train_batches: null  # batches in an epoch, in place of train.validate_every steps
  limit_val_batches: null    # batches of train.validation_trials; 0 keeps the last weights
  max_epochs: null  # a higher limit, here or in max_time, extends a run that the limit stopped
  max_time: null    # as in 00:01:30:00, which is days, hours, minutes and seconds
  profiler: null    # simple, advanced or pytorch; writes profiler_log/
  fast_dev_run: null  # true: one step and a short test, with nothing written

# Of untrained, paper, equal_depth, converged, decided, covariance_aware, covariance_same_design and bound, and any
# receiver that evaluate knows.
# For data_aided: untrained, equal_depth, converged, known_rows and known_symbols.
# For a receiver with priors also gaussian_prior, mixture_prior, sparse_prior and same_priors.
rivals: null        # in the closing test. null: all that apply. []: none
snr_db: [0, 10, 20]  # the points of the closing test
trials: 1000        # at each of them
plot:
  metrics: [nmse_cascade_db, ser]
  x: null
  bands: false      # also draw the 95% intervals, or the spread across seeds
