"""Records what Python code does with tensors, and notices when a recording is out of date."""
