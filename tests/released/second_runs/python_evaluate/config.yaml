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
design: chirp
S0: dft
cal_blocks: 0
noise: fixed
stream_gains_db: null
channel:
  name: rayleigh
  file: null
  spatial_correlation: 0.0
  frame_correlation: 0.0
impairments:
  phase_bits: 0
  phase_noise_deg: 0.0
  amplitude_loss: 0.0
  leakage: 0.0
  coupling: 0.0
  ageing: 0.0
hardware: null
direct_link:
  gain_db: null
seed: 0
split: test
batch_size: 8
precision: complex64
receivers:
- name: Tucker
  label: mine
- name: crb
  label: bound
snr_db:
- 0
- 10
trials: 8
min_errors: null
known_noise: true
rate: {}
vary: {}
