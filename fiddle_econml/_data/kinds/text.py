"""Free text: its words, their presence, common pairs of them, and its length."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fiddle_econml._data.kinds.blocks import (
    FEWEST_ROWS_TO_NAME,
    OWN_VARIANCE,
    Block,
    WordBlock,
    count_across_workers,
    most_frequent,
)
from fiddle_econml._data.kinds.reader import Parts, Reader, as_texts, common_values, part_name, rare_values
from fiddle_econml._stored import stored
from fiddle_econml._utils.matrix import Covariates
from fiddle_econml._utils.shards import Array, row_count, total

_SPACELESS = (  # Thai and Lao, Burmese, Khmer, kana, and Chinese characters
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0002ffff"
)
_EMOJI = "\u2600-\u27bf\U0001f300-\U0001faff"
_PUNCTUATION = "\\x00-/:-@\\[-^`{-\xbf\u060c\u061b\u061f\u0964\u0965\u2000-\u2bff\u3000-\u303f\ufe00-\ufe0f"
_TOKEN = f"[^{_PUNCTUATION}{_SPACELESS}{_EMOJI}]+|[{_SPACELESS}{_EMOJI}]"
"""A word, or one character of a script without spaces. Python's \\w would split words at vowel signs."""
_SPACELESS_CHARACTER = re.compile(f"[{_SPACELESS}]")

_ASCII_SPACES = "".join(c.lower() if re.fullmatch(_TOKEN, c) else " " for c in map(chr, range(128)))

_MOST_WORDS = 20_000
_MOST_PAIRS = 5_000
_VOCABULARY_CHARACTERS = 8e6  # of text, in which the words are counted; 6,000 film reviews have as many
_TEXTS_AT_ONCE = 4096


@stored
@dataclass
class TextReader(Reader):
    """The plain column is a category of the `common` values, if the text mostly repeats."""

    common: list[str] | None
    longest_run: int = 2  # of words; or 3, of characters in a script without spaces

    @property
    def kind(self) -> str:
        return "text"

    def plain(self, column: pd.Series) -> pd.Series:
        return common_values(column, as_texts(column), self.common)

    def parts(self, column: pd.Series) -> Parts:
        texts = as_texts(column)
        n_words = np.array([len(text.split()) for text in texts], dtype=float)
        n_characters = np.array([len(text) for text in texts], dtype=float)
        return {
            "length (words)": np.log1p(n_words),
            "length (characters)": np.log1p(n_characters),
            "emptiness": (n_words == 0).astype(float),
            "value levels": rare_values(texts, self.common),
        }

    def propose(self, column: pd.Series, limit: int | None) -> list[Block]:
        """With a `limit`, words and pairs share that many columns, and only their presence is read."""
        n_texts, frequencies = self._document_frequencies(as_texts(column))
        is_run = np.array([" " in term for term in frequencies.index], dtype=bool)
        words = most_frequent(frequencies[~is_run], _MOST_WORDS if limit is None else limit // 2)
        pairs = most_frequent(frequencies[is_run], _MOST_PAIRS if limit is None else limit // 8)

        blocks = [WordBlock("words", list(words.index)), WordBlock("pairs", list(pairs.index))]
        if limit is None and len(words) >= OWN_VARIANCE:
            idf = 1 + np.log((1 + n_texts) / (1 + words.to_numpy()))
            blocks.insert(1, WordBlock("words", list(words.index), idf.astype(np.float32)))
        # The whole texts' levels come last, since they are tested for what they add to the words.
        proposed = [*super().propose(column, limit), *(block for block in blocks if block.width)]
        return sorted(proposed, key=lambda block: block.part == "value")

    def encode(self, column: pd.Series) -> list[Covariates]:
        parts: dict[str, Any] = self.parts(column)
        vocabularies = {block.part: block.words for block in self.blocks if isinstance(block, WordBlock)}
        if vocabularies:
            parts |= self._count(as_texts(column), vocabularies)
        return [block.encode(parts[part_name(block)]) for block in self.blocks]

    def describe(self) -> str:
        line = f"text: {self._listed_parts()}" if self.blocks else "text"
        if self.common != []:
            line = f"a category, and also {line}"
        if not any(isinstance(block, WordBlock) for block in self.blocks):
            line += ". No word was seen to bear on the outcome or the treatment"
        return line

    def _document_frequencies(self, texts: Array) -> tuple[int, pd.Series]:
        """Return the size of an even sample, and how many of its texts have each word or run of words."""
        n_characters = total(sum(map(len, texts)))
        sample_size = min(int(len(texts) * _VOCABULARY_CHARACTERS / max(n_characters, 1)) + 1, len(texts))
        sample = texts[np.linspace(0, len(texts) - 1, sample_size).astype(int)]
        frequencies = pd.Series(dtype=np.int64, index=pd.Index([], dtype=object))
        if any(map(_tokens_of, sample)):
            from sklearn.feature_extraction.text import CountVectorizer

            vectorizer = CountVectorizer(
                tokenizer=_tokens_of, token_pattern=None, lowercase=False, ngram_range=(1, self.longest_run)
            )
            counts = vectorizer.fit_transform(sample)
            terms = pd.Index(vectorizer.get_feature_names_out(), dtype=object)
            frequencies = pd.Series(np.bincount(counts.indices, minlength=len(terms)), terms)
        frequencies = count_across_workers(frequencies)
        return row_count(sample), frequencies[frequencies >= FEWEST_ROWS_TO_NAME]

    def _count(self, texts: Array, vocabularies: dict[str, list[str]]) -> dict[str, Covariates]:
        """Return the (rows, words) counts of each vocabulary, from one pass over the texts."""
        vocabulary = _Vocabulary(
            [word for words in vocabularies.values() for word in words], self.longest_run
        )
        ends = np.cumsum([0, *map(len, vocabularies.values())])
        batches: dict[str, list[Covariates]] = {name: [] for name in vocabularies}
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            codes, distinct = pd.factorize(texts[start : start + _TEXTS_AT_ONCE])
            counts = vocabulary.counts_in(distinct)[codes]
            for k, name in enumerate(vocabularies):
                batches[name].append(counts[:, ends[k] : ends[k + 1]])
        return {name: sparse.vstack(batches.pop(name), format="csr") for name in vocabularies}


class _Vocabulary:
    """Counts words, and runs of them, by number. A run's key has its words' numbers as its digits."""

    def __init__(self, terms: list[str], longest_run: int) -> None:
        runs = [term.split(" ") for term in terms]
        self._numbers = {word: k for k, word in enumerate(dict.fromkeys(chain.from_iterable(runs)), 1)}
        self._base = len(self._numbers) + 2  # the last digit stands for any other word
        self._longest_run = longest_run
        keys = [reduce(lambda key, word: key * self._base + self._numbers[word], run, 0) for run in runs]
        self._keys = pd.Index(keys, dtype=np.int64)

    def counts_in(self, texts: Array) -> Covariates:
        """Return the (texts, terms) counts."""
        by_text = [_tokens_of(text) for text in texts]
        owners = np.repeat(np.arange(len(texts), dtype=np.int32), list(map(len, by_text)))
        numbers = map(self._numbers.get, chain.from_iterable(by_text), repeat(self._base - 1))
        words = np.fromiter(numbers, np.int64, len(owners))
        keys = np.zeros(len(words), dtype=np.int64)
        rows = []
        columns = []
        for further in range(self._longest_run):
            keys = keys[: len(words[further:])] * self._base + words[further:]
            terms = self._keys.get_indexer(keys)
            is_found = (terms >= 0) & (owners[: len(keys)] == owners[further:])
            rows.append(owners[further:][is_found])
            columns.append(terms[is_found].astype(np.int32))
        places = np.concatenate(rows), np.concatenate(columns)
        ones = np.ones(len(places[0]), dtype=np.float32)
        return sparse.csr_array((ones, places), shape=(len(texts), len(self._keys)))


def words_in(text: str) -> float:
    """Count the words that hold a letter. Two characters of a script without spaces make about one."""
    n_spaced = sum(any(map(str.isalpha, word)) for word in text.split())
    return max(n_spaced, len(_SPACELESS_CHARACTER.findall(text)) / 2)


def lacks_spaces(texts: Sequence[str]) -> bool:
    """Whether a fair part of the texts is in a script that does not set its words apart."""
    joined = "".join(texts)
    return len(_SPACELESS_CHARACTER.findall(joined)) > len(joined) / 5


def _tokens_of(text: str) -> list[str]:
    if text.isascii():  # the same, and several times as quick
        return text.translate(_ASCII_SPACES).split()
    return re.findall(_TOKEN, unicodedata.normalize("NFKC", text).casefold())
