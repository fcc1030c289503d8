"""From typed settings to the objects that the Python functions take: simulators, receivers and trainers."""
