"""Monte Carlo comparisons: from the receivers that a user lists to their errors at each SNR."""
