# @package _global_
# The error floor of each receiver under each impairment.
receivers: [tucker, pakron, hybrid, gauss_newton, closed_form]
system: {K: 48}
snr_db: [10, 20, 30, 50]
trials: 500
vary:
  impairments:
    - {}
    - {phase_bits: 3}
    - {phase_noise_deg: 10}
    - {amplitude_loss: 0.2}
    - {leakage: 0.02}
    - {coupling: 0.2}
    - {ageing: 0.0005}
plot: {metrics: [nmse_cascade_db]}
