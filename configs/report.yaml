runs: null          # a folder, searched at any depth for runs of evaluate and train
output_dir: null    # null: report/ in that folder
overwrite: false    # replace an earlier report
receivers: null     # keep only these, as in [learned,equal_depth,bound]. null: all
plot:               # a figure and a LaTeX table for each metric
  metrics: [nmse_cascade_db, ser, rate, net_rate]  # columns of results.csv
  x: null           # snr_db or a setting in which the runs differ. null: snr_db, unless it has one value
  bands: false      # also draw the 95% intervals, or the spread across seeds
