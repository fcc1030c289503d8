overwrite: false
output_dir: track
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
  fresh_symbols: false
  users: 1
  subcarriers: null
  spacing_hz: null
design: null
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
  doppler: 0.01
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
receivers:
- tracker
receiver:
  layers: null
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
model: null
snr_db:
- 10
trials: 4
min_errors: null
frames: 4
known_noise: true
force: false
vary: {}
shard:
  index: 0
  count: 1
rate:
  measure: false
  reciprocal: false
  water_filling: null
  coherence_slots: 2000
  setting_slots: null
  credit: null
plot:
  metrics: []
  x: null
  bands: false
