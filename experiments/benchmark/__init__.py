"""Time torchdesign and its peers in one run, with the same threads, to the same accuracy."""
