"""What the commands do: Monte Carlo runs, training, reports and plots."""
