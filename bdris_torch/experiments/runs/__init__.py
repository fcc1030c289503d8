"""What a run stores in its folder, how a folder recognises its run, and how runs are merged."""
