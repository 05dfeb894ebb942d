"""The problem that an agent solves alone, by coordinate descent on a Gram matrix or on working sets."""
