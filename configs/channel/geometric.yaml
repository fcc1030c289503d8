name: geometric
paths: 3
frame_correlation: 0
doppler: null
delay_spread_s: null  # 50e-9
