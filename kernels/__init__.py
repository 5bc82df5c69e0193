"""Operations on tensors, and the back ends that run them. Internal: use `spiking.functional`."""
