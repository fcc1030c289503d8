name: rician
k_factor_db: 10
spatial_correlation: 0
frame_correlation: 0
doppler: null
delay_spread_s: null  # 50e-9
