"""One reader for each published data set. datasets/discovery.py lists them."""
