"""Finding out what an image's noise is, from the image itself.

`estimation` leads. It has `levels` propose how the noise's level may vary, `trials` denoise blocks of the image under
ever stronger models, `residual_check` judge whether what each trial removed looks like noise, and `selection` keep the
strongest model that passes. That is an `estimate.NoiseEstimate`, which many images can share. For each of them it
becomes a `model.NoiseModel`, which makes the noise white and of unit variance.
"""
