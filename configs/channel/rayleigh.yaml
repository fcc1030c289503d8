name: rayleigh
spatial_correlation: null  # 0
frame_correlation: null  # 0
doppler: null
