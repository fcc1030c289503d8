name: geometric
paths: 3
frame_correlation: 0
doppler: null
