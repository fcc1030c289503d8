defaults:
  - link
  - channel: rayleigh
  - _self_
  - experiment: null

model: null         # check a model's design and sizes
vary: {}            # several setups, as in vary.system.N=[8,16,32]; this or output_dir also writes results.csv
