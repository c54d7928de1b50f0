import pytest

import gpu_rfd as rfd


@pytest.fixture
def load_text(tmp_path):
    def from_text(text, **options):
        (tmp_path / "model.xml").write_text(text, encoding="utf-8")
        return rfd.load(tmp_path / "model.xml", **options)

    return from_text
