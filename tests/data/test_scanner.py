"""The compiled passes over a file's bytes, against regular expressions."""

import re

from hypothesis import given, settings
from hypothesis import strategies as st

from mrstats._ext import split_records, unix_line_ends
from mrstats.data.readers.files.comments import COMMENT

TEXTS = st.lists(st.sampled_from([b"/*", b"*/", b"*", b"/", b";", b" ", b"\n", b"\r", b"\0", b"10", b"\xc3\xa9"])).map(
    b"".join
)


@settings(max_examples=200)
@given(TEXTS, st.integers(0, 230))
def test_line_ends(text, padding):
    text = b"x" * padding + text
    assert unix_line_ends(text) == re.sub(rb"\r\n?", b"\n", text)


@settings(max_examples=300)
@given(TEXTS)
def test_records_and_comments(text):
    fields, (widths, lines, _), comments, _ = split_records(text)
    bare = COMMENT.sub(lambda comment: re.sub(rb"[^\n]", b" ", comment[0]), text)
    found = list(re.finditer(rb"[^\0- ;][^;]*", bare))
    records = [re.findall(rb"[^\0- ]+", record[0]) for record in found]
    assert fields == b"".join(b" ".join(record) + b"\n" for record in records)
    assert widths.tolist() == list(map(len, records))
    assert lines.tolist() == [text.count(b"\n", 0, record.start()) + 1 for record in found]
    assert [text[start:stop] for start, stop in comments[:2].T] == re.findall(rb"(?s)/\*(.*?)(?:\*/|\Z)", text)
