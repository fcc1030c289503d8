# min_k, nmse_g, nmse_h, ser, iterations, run_time, composite, nmse_k, run_time_n.
# Each is also an experiment to adapt: bdris evaluate experiment=paper_ser (paper_min_k is for bdris check).
figures: null       # null: all
trials: null        # at each point. null: each figure's own
seed: 0
device: auto
output_dir: null    # null: a new folder under outputs/. The same settings and folder resume a run
overwrite: false
