"""``network`` on frames, lists of edges and igraph graphs."""

import io

import igraph
import networkx as nx
import numpy as np
import pandas as pd
import pyarrow
import pytest
from numpy.testing import assert_allclose

import gmfdist
from tests.applications.support import gmf

pytestmark = pytest.mark.filterwarnings("error")
A = np.array([[0, 1, 2, 0], [0, 0, 0.5, 0], [0, 0, 0, 0], [3, 0, 1, 0]])


def check(ranking, matrix, rows, columns=None):
    F = gmf(np.array(matrix, float), np.sinh)
    for scores, nodes, exact in (
        (ranking.hub, rows, F.sum(1)),
        (ranking.authority, columns or rows, F.sum(0)),
    ):
        assert scores.as_dict() == pytest.approx(dict(zip(nodes, exact, strict=True)), abs=1e-6)


def forms(nodes):
    triples = [(nodes[i], nodes[j], A[i, j]) for i, j in zip(*A.nonzero(), strict=True)]
    graph, frame = nx.DiGraph(), pd.DataFrame(triples, columns=["source", "target", "weight"])
    graph.add_weighted_edges_from(triples)
    adjacency = pd.DataFrame(A, nodes, nodes)
    yield from (triples, iter(triples), graph.edges(data=True), list(frame.itertuples(index=False)))
    yield from (frame, frame.iloc[::-1, ::-1], frame.assign(edge_id=range(5), year=2000, kind="x"))
    yield frame.set_axis(["paper1", "paper2", "n"], axis=1)
    yield frame.astype({"source": "category", "weight": "Float32"})
    yield from (frame.groupby(["source", "target"]).sum(), frame.groupby(["source", "target"]).weight.sum())
    yield from (pd.read_csv(io.StringIO(table.to_csv())) for table in (frame, adjacency))
    yield from (adjacency, adjacency.iloc[:, [2, 0, 3, 1]], adjacency.astype(pd.SparseDtype(float, 0)))
    yield adjacency.rename(columns=str).iloc[:, ::-1]
    yield igraph.Graph.TupleList(triples, directed=True, weights=True)


@pytest.mark.parametrize("nodes", [["dee", "ann", "cy", "bo"], [30, 10, 40, 20], [0, 1, 2, 3]])
def test_every_form_gives_the_one_graph(nodes):
    for form in forms(nodes):
        ranking = gmfdist.network(form)
        check(ranking, A, nodes)
        table = ranking.to_pandas()
        assert list(table) == ["hub", "authority", "hub_resolved", "authority_resolved"]
        assert_allclose(table.authority.loc[nodes], gmf(A, np.sinh).sum(axis=0), atol=1e-6)


def test_what_was_a_matrix_stays_one():
    square = np.array([[0, 1, 1], [0, 0, 1], [1, 0, 0]])
    for matrix in (A, square, A[:, 1:], square[:, :2]):
        for form in (matrix, matrix.tolist(), pd.DataFrame(matrix)):
            check(gmfdist.network(form), matrix, *(range(size) for size in matrix.shape))
    for matrix in (A, square):
        check(gmfdist.network(list(map(tuple, matrix))), matrix, range(len(matrix)))


def test_ratings_have_two_kinds_of_nodes():
    ratings = pd.DataFrame(
        {"userId": [1, 1, 2], "movieId": [1, 2, 2], "rating": [2, 1, 3], "timestamp": 10**9}
    )
    pivot = ratings.pivot_table("rating", "userId", "movieId", fill_value=0)
    for ranking in (
        gmfdist.network(ratings),
        gmfdist.network(ratings.set_axis(list("pqrs"), axis=1), bipartite=True, weight="r"),
        gmfdist.network(pivot, bipartite=True),
    ):
        check(ranking, pivot, [1, 2])
        assert ranking.to_pandas().side.tolist() == ["source", "source", "target", "target"]
    assert (
        gmfdist.network(ratings).weight == "rating"
        and not gmfdist.network(ratings, bipartite=False).bipartite
    )
    check(gmfdist.network(ratings, weight=None), pivot > 0, [1, 2])


def test_an_integer_frame_that_could_list_edges_is_a_matrix_with_a_warning():
    counts = np.random.default_rng(0).poisson(np.arange(1, 9), (20, 8))
    for frame in (pd.DataFrame(counts, columns=list("abcdefgh")), pd.DataFrame([(5, 7), (7, 9), (5, 9)])):
        with pytest.warns(UserWarning, match="could list edges.*source=COLUMN"):
            ranking = gmfdist.network(frame, alpha=0.01)
        assert_allclose(ranking.hub.values, gmf(0.01 * frame.to_numpy(), np.sinh).sum(axis=1), rtol=1e-6)
        assert "could list edges" in repr(ranking)


def test_the_ends_of_a_frame_can_be_named():
    frame = pd.DataFrame({"n": [2.0, 0.5], "whom": ["bo", "cy"], "who": ["ann", "ann"]})
    for graph, source, target in (
        (frame, "who", "whom"),
        (frame, 3, 2),
        (frame.set_index("who"), "who", "whom"),
        (frame.set_index("who"), None, "whom"),
        (frame.set_axis(range(3), axis=1), 2, 1),
    ):
        ranking = gmfdist.network(graph, source=source, target=target)
        check(ranking, [[0, 2, 0.5], [0, 0, 0], [0, 0, 0]], ["ann", "bo", "cy"])
    with pytest.raises(gmfdist.InputError, match=r"no column 'hwo'.*mean 'who'"):
        gmfdist.network(frame, source="hwo")
    with pytest.raises(gmfdist.InputError, match="column of a frame"):
        gmfdist.network(A, source=1)


def test_users_and_artists_are_not_merged_in_silence():
    plays = pd.DataFrame({"userID": [1, 1, 2], "artistID": [1, 2, 2], "weight": [2, 1, 3]})
    with pytest.warns(UserWarning, match="2 ids in common.*bipartite=True"):
        assert "2 ids in common" in repr(gmfdist.network(plays))
    assert [len(gmfdist.network(plays, bipartite=apart).to_pandas()) for apart in (True, False)] == [4, 2]


def test_names_that_print_alike_get_a_warning():
    edges = [("Zo\u00eb", "Bo"), ("Bo", "Zoe\u0308")]
    for graph in (edges, nx.DiGraph(edges), pd.DataFrame(edges, columns=["from", "to"])):
        with pytest.warns(UserWarning, match="Unicode form"):
            assert "Unicode form" in repr(gmfdist.network(graph))


def test_a_number_and_its_text_get_a_warning():
    with pytest.warns(UserWarning, match="number 2 and the text '2'"):
        gmfdist.network(pd.DataFrame({"from": [1, 2], "to": ["2", "3"]}))


def test_a_node_with_a_word_for_its_label_can_be_given_by_position():
    for frame in (pd.DataFrame(A, columns=list("abcd")), pd.DataFrame(A, list("abcd"), list("abcd"))):
        links = gmfdist.network(frame, between=[(0, 1), ("a", "b")]).between
        assert_allclose([link.value for link in links], gmf(A, np.sinh)[0, 1])
    for graph in (pd.DataFrame(A, range(1, 5), range(1, 5)), [("a", "b")]):
        with pytest.raises(gmfdist.InputError, match="no node 0"):
            gmfdist.network(graph, between=[(0, 1)])


def test_the_keys_of_parallel_edges_are_no_weights():
    check(gmfdist.network(nx.MultiDiGraph([(0, 1), (0, 1)]).edges), [[0, 2], [0, 0]], [0, 1])


def test_igraph_undirected_and_bipartite():
    check(gmfdist.network(igraph.Graph([(0, 1), (0, 1), (1, 1)])), [[0, 2], [2, 1]], [0, 1])
    graph = igraph.Graph.Bipartite([0, 1, 0], [(0, 1), (1, 2)])
    check(gmfdist.network(graph, bipartite=True), [[1], [1]], [0, 2], [1])


@pytest.mark.parametrize("weight", ["wieght", "weight"])
def test_a_weight_that_no_edge_has_gets_a_warning(weight):
    graph = nx.DiGraph([(0, 1, {"cost": 5})])
    for form in (
        graph,
        igraph.Graph.from_networkx(graph),
        nx.to_pandas_edgelist(graph),
        list(graph.edges(data=True)),
    ):
        with pytest.warns(UserWarning, match=f"no edge has the attribute '{weight}'.*'cost'") as caught:
            check(gmfdist.network(form, weight=weight), [[0, 1], [0, 0]], [0, 1])
        assert caught[0].filename == __file__
        check(gmfdist.network(form, weight="cost"), [[0, 5], [0, 0]], [0, 1])
    assert gmfdist.network(graph).weight is None


@pytest.mark.parametrize(
    "graph, cause",
    [
        (pd.DataFrame({"source": ["a", None], "target": ["b", "c"]}), "'source'.*missing"),
        (pd.DataFrame({"source": [1], "target": [2], "weight": [np.nan]}), "'weight'.*missing"),
        (pd.DataFrame({"source": [1], "target": [2], "x": [1], "y": [2]}), "weight=NAME"),
        (pd.DataFrame(np.eye(2) / 2, ["a", "a"], ["a", "b"]), "'a' twice"),
        (pd.DataFrame(), "empty"),
        ([("a", "b"), ("a",)], "an edge is"),
        ([(0, 1), ()], "an edge is"),
        ([(1, 2, 3, 4), (5, 6, 7, 8)], "an edge is"),
        ([("a", "b", "heavy")], "real numbers"),
        ([("a", None)], "None"),
        ([["a", "b"]], "tuples"),
        ({"a": ["b"]}, "dict"),
        (pyarrow.table({"source": [1], "target": [2]}), "pyarrow.Table.*to_pandas"),
    ],
)
def test_refusals(graph, cause):
    with pytest.raises(gmfdist.InputError, match=cause):
        gmfdist.network(graph)
