"""An array from a file or a caller, cut into the frames that a job is given."""
