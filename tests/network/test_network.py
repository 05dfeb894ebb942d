"""The combine step under a real mpirun, and what passes between ranks."""

import numpy as np
import pytest

from tests.launching import script

COMBINE = """
    import numpy as np
    from mpi4py import MPI
    import pytest
    from mpidict import InputError
    from mpidict.network import exchange
    from mpidict.network.graphs import Graph
    from mpidict.network.layout import Layout
    from mpidict.network.network import Network
    from mpidict.network.ranks import Ranks

    world = Ranks(MPI.COMM_WORLD)
    one_way = Graph.from_weights(0.7 * np.eye(5) + 0.3 * np.roll(np.eye(5), 1, axis=0))
    cases = [(1, "auto"), (2, "ring"), (4, "ring"), (5, one_way), (7, "grid"), (23, "random:0.2"), (40, "ring")]
    for n, topology in cases:
        for replicas in {1, 2 - world.size % 2}:
            with Network(world, Layout(n, topology, replicas=replicas)) as network:
                graph, weights = network.graph, np.zeros((n, n))
                weights[graph.sources, graph.targets] = graph.weights
                for shape in [(), (3, 2), (0, 2)]:
                    values = np.random.default_rng(network.across_replicas.rank).random((n, *shape))
                    expected = np.tensordot(weights, values, (0, 0))[network.local]
                    np.testing.assert_allclose(network.combine(values[network.local]), expected, atol=1e-14)
                values = np.random.default_rng(0).standard_normal((n, 50))
                if topology is not one_way:
                    errors = network.average(values[network.local], 1e-4) - values.mean(axis=0)
                    assert np.linalg.norm(errors) <= 1e-4 * np.linalg.norm(values)
    with Network(world, Layout(topology="ring")) as network:
        network.combine(np.zeros((1, 10)))
        assert (network.rounds, network.bytes_sent) == (1, 80 * min(2, world.size - 1))
        exchange.MOST_ENTRIES = 20
        with pytest.raises(InputError, match="more than MPI can count"):
            network.combine(np.zeros((1, 10)))
    print("combined")
"""

AGREE = """
    import sys
    import numpy as np
    from mpi4py import MPI
    import mpidict
    from tests.references import noisy_photo, photo_patches, random_problem

    comm, results = MPI.COMM_WORLD, {}
    samples, atoms = random_problem(0, 9, 23)
    for agents, solver in [(2, "admm"), (5, "admm"), (23, "admm"), (5, "diffusion")]:
        codes = mpidict.sparse_encode(
            samples, atoms, 0.3, n_agents=agents, topology="small-world", solver=solver, rounds=40, comm=comm
        )
        results[f"{solver} {agents}"] = mpidict.gather(codes, comm, axis=1)
    weights = np.random.default_rng(0).uniform(0.5, 2, (9, 23))
    for agents, informed in [(2, None), (3, [1]), (7, [0, 1, 6]), (23, None)]:
        for solver in ("relay", "admm"):
            options = {"n_agents": agents, "informed": informed, "solver": solver, "weights": weights, "comm": comm}
            codes, dual = mpidict.sparse_encode(samples, atoms, 0.3, tol=1e-3, return_dual=True, **options)
            results[f"{solver} {agents} to tol"] = np.hstack([mpidict.gather(codes, comm, axis=1), dual])
    results["shared image"] = mpidict.denoise(noisy_photo(70)[1], 25, quality="fast", n_agents=3, comm=comm)
    model = mpidict.DictionaryLearning(22, alpha=20, batch_size=50, max_iter=1, n_agents=5, comm=comm)
    results["atoms"] = mpidict.gather(model.fit(photo_patches(500, 5, 0)).components_, comm)
    results["image"] = mpidict.denoise(noisy_photo(40)[1], 25, quality="fast", n_agents=4, informed=[3], comm=comm)
    if comm.rank == 0:
        np.savez(sys.argv[1], **results)
"""


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_combine_is_the_product_with_the_weights(ranks):
    assert script(COMBINE, ranks).count("combined") == ranks


@pytest.mark.long
def test_the_same_agents_and_seed_agree_on_one_to_four_ranks(tmp_path):
    for ranks in (1, 2, 3, 4):
        script(AGREE, ranks, tmp_path / f"{ranks}.npz")
        first, this = np.load(tmp_path / "1.npz"), np.load(tmp_path / f"{ranks}.npz")
        for name in first:
            scale = np.abs(first[name]).max()
            assert scale > 0
            np.testing.assert_allclose(this[name], first[name], atol=1e-9 * scale, rtol=0, err_msg=name)
