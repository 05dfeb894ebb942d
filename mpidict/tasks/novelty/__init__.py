"""Novel document detection: score each block of a stream against what was learned before it, then learn it."""
