"""What the two GPU back ends share: launch geometries and their autotuning."""
