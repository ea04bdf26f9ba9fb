"""Sites agree on columns, levels, classes and fills without sending rows."""

import json
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from dfal import InputError
from dfal_workers.data import Schema, agree


def test_a_column_that_one_site_lacks_is_named(read):
    with pytest.raises(InputError, match=r"'n2' \(2.dat\) has no column 'b', which node 'n0'"):
        read("a,b,y\n1,2,3", "b,a,y\n1,2,3", "a,y\n1,3")


def test_an_excluded_column_need_only_exist_somewhere(read):
    assert read("a,id,y\n1,x,3", "a,y\n2,3", exclude="id").X == [[1], [2]]
    with pytest.raises(InputError, match="no node has a column 'ib'"):
        read("a,id,y\n1,2,3", exclude="ib")


def test_the_target_cannot_be_a_feature(read):
    with pytest.raises(InputError, match="both 'features' and 'target'"):
        read("a,y\n1,2", features=["a", "y"])


def test_levels_come_from_every_site(read):
    network = read("k,a,y\nRed,1,0\n10,2,0", "K,a,y\n red ,3,0\n9.0,4,0\n", categorical="k")
    assert network.schema.features == ["a", "k=9", "k=10", "k=Red"]
    assert network.X == [[1, 0, 0, 1], [2, 0, 1, 0], [3, 0, 0, 1], [4, 1, 0, 0]]


def test_levels_that_differ_in_case_can_be_kept_apart(read):
    content = "g,y\nAA,0\nAa,1\naa,2\n"
    assert "match_case" in read(content, categorical="g").warnings
    assert np.eye(3).tolist() == read(content, categorical="g", match_case=True).X


def test_many_levels_give_a_sparse_shard(read):
    network = read("k,y\n" + "".join(f"v{i:03},1\n" for i in range(300)), categorical="k")
    assert sparse.issparse(network.shards[0].X) and np.eye(300).tolist() == network.X


def test_classes_are_matched_across_spellings(read):
    network = read("a,y\n1,No\n", "a,y\n2,YES \n3,no\n", loss="logistic")
    assert (network.schema.classes, network.y) == (["No", "YES"], [-1, 1, -1])
    assert read("a,y\n1,9\n", "a,y\n2,10.0\n", loss="logistic").y == [-1, 1]


def test_positive_lists_the_values_of_one_class(read):
    network = read("a,y\n1,0\n2,1.0\n3,2\n4,3\n", loss="logistic", positive=[1, "2"])
    assert (network.y, network.schema.classes) == ([-1, 1, 1, -1], [False, True])
    network = read("a,y\n1,ill\n2,well\n", loss="logistic", positive="Ill")
    assert (network.y, network.schema.classes) == ([1, -1], ["well", "ill"])


@pytest.mark.parametrize(
    ("second", "options", "message"),
    [("1", {}, "one class"), ("2\n1,3", {}, "'positive'"), ("2", {"positive": 5}, "one class")],
)
def test_a_classifier_needs_two_classes(read, second, options, message):
    with pytest.raises(InputError, match=message):
        read("a,y\n1,1", f"a,y\n1,{second}", loss="logistic", **options)


def test_only_columns_in_use_drop_rows(read):
    content = "a,b,y\n1,?,1\nNA,2,2\n-200.0,2,3\nn/a,2,4\n5,2,null\n"
    network = read(content, features="a", missing_values=[-200, "N/A"], on_missing="drop")
    assert (network.X, network.surveys[0].dropped) == ([[1]], 4)
    assert "dropped 4 of 5 rows" in network.warnings


def test_means_are_pooled(read):
    first = {"X": [[1, "u", 0], [2, "u", 0]], "columns": ["a", "k", "y"]}
    second = {"X": [[0, None, "v"], [0, 6, None], [None, 99, "v"]], "columns": ["y", "a", "k"]}
    network = read(first, {**second, "on_missing": "mean"}, categorical="k")
    np.testing.assert_allclose(network.X, [[1, 1, 0], [2, 1, 0], [3, 0, 1], [6, 2 / 3, 1 / 3]])


def test_means_of_sparse_columns_count_the_zeros(read):
    assert read("1 1:1 2:nan\n1 2:6\n", "1 1:2\n", on_missing="mean").X == [[1, 3], [0, 6], [2, 0]]


def test_filling_leaves_the_callers_array_alone(read):
    matrix = np.array([[1.0], [np.nan], [-9]])
    assert read({"X": matrix, "y": [1, 2, 3]}, on_missing="mean", missing_values=-9).X == [[1]] * 3
    assert np.isnan(matrix[1, 0]) and matrix[2, 0] == -9


def test_parts_are_consecutive_runs_of_the_kept_rows(read):
    content = "a,y\n?,0\n" + "".join(f"1,{i}\n" for i in range(11))
    network = read(content, split={"parts": 4}, on_missing="drop")
    expected = [part.tolist() for part in np.array_split(range(11), 4)]
    assert [shard.y.tolist() for shard in network.shards] == expected


def test_split_by_a_column(read):
    network = read("s,a,y\n10,1,1\n9,2,2\n10.0,3,3\n", split={"by": "S"})
    assert (network.names, network.schema.features) == (["9", "10"], ["a"])
    assert [shard.y.tolist() for shard in network.shards] == [[2], [1, 3]]


def test_a_node_without_data_gets_an_empty_shard(read):
    shards = read(None, {"X": [], "y": []}, "a,b,y\n1,2,3").shards
    assert [shard.X.shape for shard in shards] == [(0, 2), (0, 2), (1, 2)]


def test_surveys_merge_in_any_order_and_grouping(read):
    files = [f"k,A,y\nv{i % 3},{i},{i % 2}\nV0,?,1\n" for i in range(4)] + ["a,K,y\n8,w,0"]
    network = read(*files, loss="logistic", categorical="k", on_missing="mean")
    chance = random.Random(0)
    for _ in range(20):
        pile = pickle.loads(pickle.dumps(network.surveys))
        while len(pile) > 1:
            chance.shuffle(pile)
            pile.append(pile.pop().merge(pile.pop()))
        assert agree(pile[0]) == network.schema


@pytest.mark.parametrize("options", [{}, {"loss": "logistic", "positive": 0}])
def test_a_survey_does_not_grow_with_the_rows(read, options):
    def size(count):
        rows = {"X": np.ones((count, 3)), "y": np.arange(count)}
        return len(pickle.dumps(read(rows, on_missing="mean", **options).surveys[0]))

    assert size(30_000) == size(300)


def test_a_schema_survives_json(read):
    schema = read("k,a,y\n1,1,u\nb,?,v", loss="logistic", categorical="k", on_missing="mean").schema
    assert Schema.from_json(json.loads(json.dumps(schema.to_json()))) == replace(
        schema, warnings=[]
    )
    with pytest.raises(InputError, match="format"):
        Schema.from_json({**schema.to_json(), "format": 7})
