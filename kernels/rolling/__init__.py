"""Finds the time loops on a tape, and rolls the calls of all their steps into one `Loop` each."""
