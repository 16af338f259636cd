"""Free text: its words, their presence, common pairs of them, and its length."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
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
        return super().propose(column, limit) + [block for block in blocks if block.width]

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

    def _vectorizer(self, **options: Any) -> Any:
        from sklearn.feature_extraction.text import CountVectorizer

        return CountVectorizer(
            preprocessor=_normalised,
            token_pattern=_TOKEN,
            ngram_range=(1, self.longest_run),
            dtype=np.float32,
            **options,
        )

    def _document_frequencies(self, texts: Array) -> tuple[int, pd.Series]:
        """Return the size of an even sample, and how many of its texts have each word or run of words."""
        n_characters = total(sum(map(len, texts)))
        sample_size = min(int(len(texts) * _VOCABULARY_CHARACTERS / max(n_characters, 1)) + 1, len(texts))
        sample = texts[np.linspace(0, len(texts) - 1, sample_size).astype(int)]
        frequencies = pd.Series(dtype=np.int64, index=pd.Index([], dtype=object))
        if any(re.search(_TOKEN, _normalised(text)) for text in sample):
            vectorizer = self._vectorizer()
            counts = vectorizer.fit_transform(sample)
            terms = pd.Index(vectorizer.get_feature_names_out(), dtype=object)
            frequencies = pd.Series(np.bincount(counts.indices, minlength=len(terms)), terms)
        frequencies = count_across_workers(frequencies)
        return row_count(sample), frequencies[frequencies >= FEWEST_ROWS_TO_NAME]

    def _count(self, texts: Array, vocabularies: dict[str, list[str]]) -> dict[str, Covariates]:
        """Return the (rows, words) counts of each vocabulary, from one pass over the texts."""
        vectorizer = self._vectorizer(vocabulary=[word for words in vocabularies.values() for word in words])
        ends = np.cumsum([0, *map(len, vocabularies.values())])
        batches: dict[str, list[Covariates]] = {name: [] for name in vocabularies}
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            codes, distinct = pd.factorize(texts[start : start + _TEXTS_AT_ONCE])
            counts = sparse.csr_array(vectorizer.transform(distinct))[codes]
            for k, name in enumerate(vocabularies):
                batches[name].append(counts[:, ends[k] : ends[k + 1]])
        return {name: sparse.vstack(batches.pop(name), format="csr") for name in vocabularies}


def words_in(text: str) -> float:
    """Count the words that hold a letter. Two characters of a script without spaces make about one."""
    n_spaced = sum(any(map(str.isalpha, word)) for word in text.split())
    return max(n_spaced, len(_SPACELESS_CHARACTER.findall(text)) / 2)


def lacks_spaces(texts: Sequence[str]) -> bool:
    """Whether a fair part of the texts is in a script that does not set its words apart."""
    joined = "".join(texts)
    return len(_SPACELESS_CHARACTER.findall(joined)) > len(joined) / 5


def _normalised(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()
