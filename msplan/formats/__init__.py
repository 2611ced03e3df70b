"""Models in other tools' files: SMPS, StochOptFormat, MPS and power grids."""
