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
design: null
S0: dft
cal_blocks: 0
noise: fixed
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
direct_link:
  gain_db: null
  off_blocks: 8
seed: 0
device: auto
precision: complex64
output_dir: cut/eval
overwrite: false
receiver:
  layers: null
  start: null
  exact: null
  ridge: null
  tol: null
  max_sweeps: null
  memory_mb: null
receivers:
- tucker
- pakron
- crb
- zf
- btals
- name: tucker
  layers: 2
  design: dft
  label: x
model: null
snr_db:
- 5
- 15
trials: 700
min_errors: null
known_noise: true
force: false
vary: {}
shard:
  index: 0
  count: 1
rate:
  measure: true
  reciprocal: false
  coherence_slots: 2000
plot:
  metrics: []
  x: null
