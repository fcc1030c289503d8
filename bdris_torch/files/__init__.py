"""Reading and writing captures, banks, designs and models, as plain data only."""
