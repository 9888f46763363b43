import io
import json
import zipfile

import pytest
from saved_results import simple_fit


class Saved:
    """A saved file, taken apart so that a test can change it."""

    def __init__(self, result):
        stream = io.BytesIO()
        result.save(stream)
        self.content = stream.getvalue()
        with zipfile.ZipFile(stream) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}
        self.manifest = json.loads(self.members.pop("manifest.json"))

    def record(self, kind):
        return next(record for record in self.manifest["records"] if record["kind"] == kind)

    def put(self, kind, field, key, value):
        """Set one entry of a field that is a dict."""
        saved = self.record(kind)[field]
        saved["items"] = list((dict(saved["items"]) | {key: value}).items())

    def stream(self):
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in ({"manifest.json": json.dumps(self.manifest)} | self.members).items():
                archive.writestr(name, data)
        stream.seek(0)
        return stream


@pytest.fixture
def take_apart():
    return Saved


@pytest.fixture
def saved():
    return Saved(simple_fit())
