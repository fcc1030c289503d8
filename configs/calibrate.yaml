input: null         # captures of one surface, as the trials of one Y, with its design
output: null        # .npz or .mat, for hardware= in the other commands
overwrite: false    # replace an earlier output
model: null         # a model to store the hardware with; the output is then a copy of it that has the hardware
amplitude_loss: false  # learn the amplitude law too
direct: false       # true if the captures have a direct path
offsets: false      # true if they have frequency offsets
steps: 100          # the most steps of L-BFGS
device: auto        # auto (CUDA if present), cpu, cuda, cuda:1, ...
axes: null          # library, paper, or Y's order as in [M_R,T,K,I,trial]. null: by the file's format
names: {}           # as in names.Y=rx or names.Theta=setup.matrices
angles: null        # radians or degrees if P holds angles; false if a real P does not
transpose: []       # matrices that are stored transposed, as in [P,W]
