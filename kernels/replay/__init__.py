"""Runs `spiking.compile`: records a call, checks the plan made of it, and replays that plan."""
