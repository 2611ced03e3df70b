"""The parts of a run folder, format 2. Every later release must still read what these write."""
