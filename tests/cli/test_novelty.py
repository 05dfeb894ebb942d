import csv
import json
from threading import Event

import h5py
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from mpidict import InputError, NoveltyDetector, load
from mpidict.cli.commands import dispatch
from mpidict.network.ranks import Ranks
from mpidict.tasks.novelty.detector import Detector
from tests.launching import mpidict, refusal, summary_of
from tests.streams import stream, topic_words, write_stream

TEXTS, TOPICS = stream([[0, 1, 2], [0, 1, 2], [0, 1, 2, 3], [0, 1, 2, 3, 4]])
OPTIONS = ("--block-size", "60", "--label-column", "topic", "--agents", "3")


@pytest.fixture
def novelty(tmp_path, monkeypatch, capsys):
    """The command in this process, in a folder that has all.jsonl. `stop` ends it after one step."""
    monkeypatch.chdir(tmp_path)
    write_stream(tmp_path / "all.jsonl", TEXTS, TOPICS)

    def run(*arguments, stop=False):
        signal = Event()
        if stop:
            signal.set()
        assert dispatch(["novelty", *arguments, "--json"], Ranks(), 0.0, signal) == (75 if stop else 0)
        return json.loads(capsys.readouterr().out)

    return run


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scores(rows):
    return np.array([float(row["score"] or "nan") for row in rows])


def test_a_run_stopped_in_one_process_is_finished_by_two_ranks(novelty, tmp_path):
    for _ in range(3):
        stopped = novelty("all.jsonl", *OPTIONS, stop=True)
    with pytest.warns(UserWarning, match="saved within a block"):
        load(f"{stopped['run_dir']}/checkpoint.h5")
    summary = summary_of("novelty", "all.jsonl", *OPTIONS, ranks=2, cwd=tmp_path)
    assert summary["resumed"] and summary["bytes_sent"] > 0 and summary["ranks"] == 2
    rows, expected = read("all-scores.csv"), NoveltyDetector(block_size=60, n_agents=3).fit(TEXTS)
    assert list(rows[0].items()) == [("id", "0"), ("block", "0"), ("score", ""), ("novel", "0")]
    assert [(row["id"], row["block"]) for row in rows] == [(str(i), str(i // 60)) for i in range(240)]
    np.testing.assert_allclose(scores(rows), expected.scores_, atol=2e-6)
    assert [row["novel"] == "1" for row in rows] == expected.novel_.tolist()
    areas = [roc_auc_score(TOPICS[60 * b :][:60] == b + 1, scores(rows)[60 * b :][:60]) for b in (2, 3)]
    assert (summary["auc"], summary["auc_blocks"]) == (pytest.approx(areas), [2, 3])
    directory = tmp_path / summary["run_dir"]
    topic = read(directory / "topics.csv")[0]
    assert topic["words"].split()[0] in topic_words(3) and TOPICS[int(topic["typical_id"])] == 3
    assert (directory / "report.png").stat().st_size > 20_000
    with h5py.File(directory / "result.h5") as file:
        assert len(file["agent_offsets"]) == 4 and file["agent_offsets"][-1] == len(file["dictionary"])
        np.testing.assert_allclose(
            file["dictionary"], expected.components_.toarray()[:, file["terms"]], atol=1e-5
        )
    assert load(directory / "result.h5").vocabulary_ == expected.vocabulary_


def test_a_stored_detector_is_fed_tomorrows_documents(novelty, tmp_path):
    write_stream(tmp_path / "today.jsonl", TEXTS[:120], TOPICS[:120])
    write_stream(tmp_path / "tomorrow.jsonl", TEXTS[120:180], TOPICS[120:180], 120)
    stored = novelty("today.jsonl", *OPTIONS, "--alpha", "0.1")["detector"]
    summary = novelty("tomorrow.jsonl", "--detector", stored, "--label-column", "topic", "--agents", "3")
    expected = NoveltyDetector(block_size=60, n_agents=3, alpha=0.1).fit(TEXTS[:180])
    np.testing.assert_array_equal(scores(read("tomorrow-scores.csv")), expected.scores_[120:])
    assert summary["auc_blocks"] == [2] and summary["auc"][0] > 0.99
    with pytest.raises(InputError, match="was made with --method distributed"):
        novelty("tomorrow.jsonl", "--detector", stored, "--method", "batch-l1")


def test_a_deleted_list_of_topics_is_written_again(novelty, tmp_path):
    path = tmp_path / novelty("all.jsonl", "--block-size", "120")["run_dir"] / "topics.csv"
    topics = read(path)
    path.unlink()
    assert novelty("all.jsonl", "--block-size", "120")["resumed"]
    assert topics and read(path) == topics


def test_labels_that_are_spelled_almost_alike_are_refused(novelty, tmp_path):
    write_stream(tmp_path / "typed.jsonl", TEXTS[:120], np.tile(["Rose", "rose", "fern"], 40))
    with pytest.raises(InputError, match=r"'Rose' \(40\) and 'rose' \(40\)"):
        novelty("typed.jsonl", *OPTIONS)


def test_the_reconstruction_error_survives_resuming(novelty, monkeypatch):
    arguments = ("all.jsonl", "--method", "batch-l1", "--block-size", "120")
    with monkeypatch.context() as patch:
        real, stop = Detector.total_cost, Event()
        patch.setattr(Detector, "total_cost", lambda *given: stop.set() or real(*given))
        assert dispatch(["novelty", *arguments, "--quiet"], Ranks(), 0.0, stop) == 75
    resumed = novelty(*arguments)
    assert resumed["resumed"] and "auc" not in resumed
    assert 0.1 < resumed["sre"] < np.nanmean(scores(read("all-scores.csv"))) < 1
    assert resumed["sre"] == novelty(*arguments, "--overwrite")["sre"]


def test_blocks_by_date_keep_the_input_order_and_the_ids_stay_text(novelty):
    days = ["2024-03-13", "2024-03-04", "2024-03-10", "2024-03-25"] * 10
    ids = ["=1+1", *(f"{number:03}" for number in range(39))]
    with open("dated.csv", "w", newline="") as file:
        csv.writer(file).writerows([("id", "when", "body"), *zip(ids, days, TEXTS, strict=False)])
    summary = novelty("dated.csv", "--date-column", "when", "--period", "week")
    rows = read("dated-scores.csv")
    assert [row["id"] for row in rows] == ["'=1+1", *ids[1:]]
    assert [(row["block"], bool(row["score"])) for row in rows[:4]] == [
        ("1", True),
        ("0", False),
        ("0", False),
        ("2", True),
    ]
    assert [block["period"] for block in summary["blocks"]] == ["2024-03-04", "2024-03-11", "2024-03-25"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("missing.jsonl",), "cannot read missing.jsonl"),
        (("all.jsonl", "--text-column", "body"), "line 1: no 'body'"),
        (("all.jsonl", "--text-column", "id"), "no document has a word"),
        (("all.jsonl", "--period", "week"), "need --date-column"),
        (("all.jsonl", "--date-column", "id", "--block-size", "5"), "not by both"),
        (("all.jsonl", "--method", "online-l1", "--loss", "huber"), "loss belongs to the distributed"),
        (("all.jsonl", "-o", "scores.xlsx"), "written as CSV"),
        ((".",), "would be read as a document"),
    ],
)
def test_refusals(novelty, arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        novelty(*arguments)


def test_a_malformed_line_ends_all_ranks_with_one_message(tmp_path):
    (tmp_path / "bad.jsonl").write_text('{"text": "fine"}\n{"text": \n')
    assert "bad.jsonl, line 2" in refusal(mpidict("novelty", "bad.jsonl", ranks=2, cwd=tmp_path))
