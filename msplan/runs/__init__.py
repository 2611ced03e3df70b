"""The parts of a run folder, format 1. Every later release must still read what these write."""
