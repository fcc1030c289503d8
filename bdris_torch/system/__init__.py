"""The link: sizes, designs, channels, symbols, impairments and the simulator."""
