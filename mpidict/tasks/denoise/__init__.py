"""Image denoising and inpainting with a dictionary split over agents.

A run has its `settings`, and `io` leads it from `files` to files. `opening` cuts an array into frames, and `series`
joins the frames that predict each other. `job` shares out the frames and their `blocks`. For each `frame` the `noise`
is measured and made white, the `filters` remove it, and `heights` gives back what the raw data clearly show. The
`results` are then rounded and checked, and drawn in the `report`.
"""
