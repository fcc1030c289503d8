overwrite: false
output_dir: train
system:
  N: 4
  M_R: 3
  M_T: 2
  I: 2
  K: 24
  T: 4
  Q: 2
  modulation: qpsk
  pilot_rows: 1
  fresh_symbols: block
  users: 1
  subcarriers: null
  spacing_hz: null
design: random_fixed
S0: dft
cal_blocks: 0
noise: fixed
user_gains_db: null
stream_gains_db: null
channel:
  file: null
  users: null
  axes: null
  names: {}
  name: rayleigh
  spatial_correlation: null
  frame_correlation: null
  doppler: null
  delay_spread_s: null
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
offsets:
  largest: null
  fixed: null
seed: 0
device: cpu
precision: complex64
captures: null
receiver:
  layers: 1
  start: null
  exact: null
  ridge: null
  priors: null
  updates: null
  decide: null
  detector: null
  direct: null
  offsets: null
  around: null
  rounds: null
  window: null
  filter: null
  tol: null
  max_sweeps: null
  rescue: null
  memory_mb: null
  name: data_aided
  shared: null
  backward_layers: null
learn:
- step
- ridge
- momentum
- noise
- sharpness
- P
- W
loss: nmse
phase_bits: 0
W_limit: modulus
known_noise: true
force: false
train:
  steps: 2
  batch_size: 4
  snr_db:
  - 0
  - 20
  lr: 0.03
  design_lr: 0.05
  clip: 5.0
  validate_every: 2
  validation_trials: 4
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
rivals: []
snr_db:
- 10
trials: 4
plot:
  metrics: []
  x: null
  bands: false
