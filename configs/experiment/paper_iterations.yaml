# @package _global_
# Iterations to convergence.
receiver: {start: random, exact: true}
plot: {metrics: [iterations]}
