"""The first transforms of a frame, which take off what no model of the noise describes before that is measured."""
