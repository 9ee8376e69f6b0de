"""An import path of release 0.1.0. The readers are in `formats`, `reading` and `observed`."""
