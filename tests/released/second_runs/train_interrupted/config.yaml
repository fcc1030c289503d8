overwrite: false
output_dir: train_interrupted
system:
  N: 4
  M_R: 3
  M_T: 2
  I: 2
  K: 10
  T: 4
  Q: 2
  modulation: 64psk
  pilot_rows: 1
  fresh_symbols: false
design: random_fixed
S0: dft
cal_blocks: 0
noise: fixed
stream_gains_db: null
channel:
  file: null
  users: null
  axes: null
  names: {}
  name: rayleigh
  spatial_correlation: null
  frame_correlation: null
impairments:
  phase_bits: 0
  phase_noise_deg: 0
  amplitude_loss: 0
  leakage: 0
  coupling: 0
  ageing: 0
hardware: null
carrier_hz: null
direct_link:
  gain_db: null
  off_blocks: 8
seed: 0
device: cpu
precision: complex64
captures: null
receiver:
  layers: 2
  start: null
  exact: null
  ridge: null
  priors: null
  decide: null
  tol: null
  max_sweeps: null
  memory_mb: null
  name: twice
  shared: null
  backward_layers: null
learn:
- P
- W
loss: nmse
phase_bits: 0
W_limit: modulus
known_noise: true
force: false
train:
  steps: 6
  batch_size: 8
  snr_db:
  - 0
  - 20
  lr: 0.03
  design_lr: 0.05
  clip: 5.0
  validate_every: 3
  validation_trials: 8
  devices: 1
  nodes: 1
optimizer:
  schedule: cosine
  warmup: 0
  name: adam
  betas: null
  weight_decay: null
trainer:
  accumulate_grad_batches: null
  limit_train_batches: null
  limit_val_batches: null
  max_epochs: null
  max_time: null
  profiler: null
  fast_dev_run: null
logger: {}
callbacks: {}
rivals:
- bound
snr_db:
- 10
trials: 8
plot:
  metrics: []
  x: null
  bands: false
