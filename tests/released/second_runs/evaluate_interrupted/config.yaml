overwrite: false
output_dir: evaluate_interrupted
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
design: null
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
receivers:
- twice
- zf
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
model: null
snr_db:
- 0
- 10
trials: 8
min_errors: null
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
plot:
  metrics: []
  x: null
  bands: false
