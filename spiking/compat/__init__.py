"""Opens what earlier releases stored: pickled layers and exported programs."""
