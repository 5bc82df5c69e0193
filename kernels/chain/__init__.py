"""Connections and their neurons, one after the other, as one operation."""
