"""Finding out what an image's noise is, from the image itself.

`kinds` has an estimator for each value of the option `noise`. For "auto", `levels` proposes how the noise's level may
vary, `trials` denoises blocks of the image under ever stronger models, `residual_check` judges whether what each trial
removed looks like noise, and `selection` keeps the strongest model that passes. The result is an
`estimate.NoiseEstimate`, which many images can share. For each image, `normalizing` turns it into a `model.NoiseModel`:
a list of the `transform.Transform`s that make the noise white and of unit variance.
"""
