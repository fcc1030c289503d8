runs: null          # a folder, searched at any depth for runs of evaluate and train
output_dir: null    # null: report/ in that folder
overwrite: false    # replace an earlier report
plot:
  metrics: [nmse_cascade_db, ser, rate, net_rate]  # columns of results.csv
  x: null           # snr_db or a setting in which the runs differ. null: snr_db, unless it has one value
