"""What is known of one factor before the signal is seen."""
