import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpidict.errors import InputError
from mpidict.formats.text.edges import read_edges
from mpidict.network.graphs import Graph, make_graph

NAMES = ["auto", "complete", "ring", "grid", "random:0.6", "small-world"]


def matrix(graph):
    weights = np.zeros((graph.n_agents, graph.n_agents))
    weights[graph.sources, graph.targets] = graph.weights
    return weights


@given(st.sampled_from(NAMES), st.integers(1, 30), st.integers(0, 100))
def test_weights_are_doubly_stochastic_and_mix(name, n, seed):
    graph = make_graph(name, n, seed)
    weights = matrix(graph)
    assert np.allclose(weights, weights.T) and np.allclose(weights.sum(axis=0), 1) and (weights >= 0).all()
    assert np.allclose(np.linalg.matrix_power(weights, 2**13), 1 / n)
    assert 0 < graph.connectivity <= 1 + 1e-9


def test_metropolis_weights_of_a_star_by_hand():
    expected = [[1, 1, 1, 1], [1, 3, 0, 0], [1, 0, 3, 0], [1, 0, 0, 3]]
    assert matrix(make_graph(nx.star_graph(3), 4)) == pytest.approx(np.array(expected) / 4)


def test_degrees_and_the_spectrum_of_a_ring():
    assert (np.count_nonzero(matrix(make_graph("regular:6", 196)), axis=0) == 7).all()
    ring = make_graph("ring", 10)
    assert (ring.lowest, ring.second) == pytest.approx((-1 / 3, (1 + 2 * np.cos(np.pi / 5)) / 3))


def test_a_large_graph_gets_its_spectrum_by_iteration():
    graph = make_graph("regular:6", 1600)
    spectrum = np.linalg.eigvalsh(matrix(graph))
    assert (graph.lowest, graph.second) == pytest.approx((spectrum[0], spectrum[-2]), abs=1e-6)


def test_repeated_edges_and_loops_count_for_nothing():
    assert matrix(make_graph([(1, 2), (2, 1), (2, 2)], 2)) == pytest.approx(np.full((2, 2), 0.5))


@pytest.mark.parametrize(
    ("topology", "n", "cause"),
    [
        ([(0, 1), (2, 3)], 4, "disconnected"),
        ("regular:1", 4, "disconnected"),
        ("random:0.001", 20, "disconnected"),
        ("regular:3", 5, "even"),
        ("regular:6", 4, "below"),
        ("random:2", 4, "probability"),
        ("regular", 4, "one of"),
        ("star", 1, "one of"),
        ([(0, 1)], 3, "2 agents"),
    ],
)
def test_impossible_graphs_are_refused(topology, n, cause):
    with pytest.raises(InputError, match=cause):
        make_graph(topology, n)


def test_a_one_way_graph_must_lead_back():
    with pytest.raises(InputError, match="disconnected"):
        Graph.from_weights([[1, 0.5], [0, 0.5]])


@pytest.mark.parametrize(
    "content",
    [
        b"0 1\n1 2\n",
        b"0.0e+00 1.0e+00\n1.0e+00 2.0e+00\n",
        b"# a path\r\n0 1 {}\r\n1 2 {}",
        "from;to\n0;1\n\n1;2\n".encode("utf-16"),
        b'"0","1"\n"1","2"',
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "edges").write_bytes(content)
    assert read_edges(tmp_path / "edges") == [(0, 1), (1, 2)]


@pytest.mark.parametrize("content", ["0 1\n1 two\n", "from,to\nn/a,1\n1,2\n"])
def test_a_bad_edge_is_named_by_line(tmp_path, content):
    (tmp_path / "edges").write_text(content)
    with pytest.raises(InputError, match="line 2"):
        read_edges(tmp_path / "edges")


@given(st.sampled_from(NAMES), st.integers(1, 30), st.integers(0, 100))
def test_distances_are_the_shortest_paths(name, n_agents, seed):
    for graph in (make_graph(name, n_agents, seed), Graph.cycle(n_agents)):
        expected = nx.floyd_warshall_numpy(nx.DiGraph(matrix(graph) > 0), weight=None)
        np.testing.assert_array_equal(graph.distances(), expected)
