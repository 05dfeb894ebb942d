"""Made-up streams of documents whose topics are known."""

import json
from itertools import product

import numpy as np
from scipy.sparse import csr_array

WORDS = ["zq" + "".join(letters) for letters in product("bcdfghklmnp", repeat=3)]
TOPIC_WORDS, SHARED_WORDS = 40, 200


def topic_words(topic):
    return WORDS[SHARED_WORDS + TOPIC_WORDS * topic :][:TOPIC_WORDS]


def stream(blocks, size=60, seed=0):
    """Texts and their topics. `blocks` lists the topics of each block, which take turns in it."""
    random, texts, topics = np.random.default_rng(seed), [], []
    odds = 1 / np.arange(2, TOPIC_WORDS + 2)
    for block in blocks:
        for topic in random.permutation(np.resize(block, size)).tolist():
            own = random.choice(topic_words(topic), 18, p=odds / odds.sum())
            texts.append(" ".join([*own, *random.choice(WORDS[:SHARED_WORDS], 10)]))
            topics.append(topic)
    return texts, np.array(topics)


def write_stream(path, texts, topics, first_id=0):
    records = enumerate(zip(texts, topics.tolist(), strict=True), first_id)
    path.write_text("".join(json.dumps({"id": i, "text": t, "topic": k}) + "\n" for i, (t, k) in records))
    return path


def sparse_rows(random, shape, density, order):
    """Non-negative rows of unit ℓ`order` norm, or empty; few distinct values, so that ties are common."""
    rows = random.integers(1, 4, shape) * (random.random(shape) < density)
    return csr_array(rows / np.maximum(np.linalg.norm(rows, order, axis=1, keepdims=True), 1))
