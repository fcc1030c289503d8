# min_k, nmse_g, nmse_h, ser, iterations, run_time, composite, nmse_k, run_time_n.
# Each is also an experiment to adapt: bdris evaluate experiment=paper_ser (paper_min_k is for bdris check).
figures: null       # null: all
trials: 1000        # at each point
seed: 0
device: auto
output_dir: null    # null: a new folder under outputs/. The same settings and folder resume a run
overwrite: false
