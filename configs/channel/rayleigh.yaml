name: rayleigh
spatial_correlation: null  # 0
frame_correlation: null  # 0
doppler: null
delay_spread_s: null  # 50e-9
