"""What a rank loads beside the kernels."""

from tests.launching import script


def test_cached_kernels_do_not_load_scipy_s_linear_algebra():
    source = """
        import sys
        import numpy as np, mpidict

        random = np.random.default_rng(0)
        image, atoms = random.normal(size=(40, 40)), random.normal(size=(20, 40)).astype(np.float32)
        for agents in (1, 2):
            mpidict.denoise(image, 1.0, quality="fast", n_agents=agents)
            mpidict.sparse_encode(image.astype(np.float32), atoms, n_nonzero_coefs=3, n_agents=agents)
        print("scipy.linalg" in sys.modules)
    """
    script(source, None)  # Compiling loads all of Numba, so the kernels must be in the cache.
    assert script(source, None).split() == ["False"]
