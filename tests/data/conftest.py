import io

import pytest

import mrstats as mr


@pytest.fixture(scope="session")
def read():
    """`mr.read` on the text or the bytes of a file."""

    def read(content, **options):
        return mr.read(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)

    return read
