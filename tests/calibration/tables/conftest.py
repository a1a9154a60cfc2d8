import pytest


@pytest.fixture
def saved(tmp_path):
    """Write text to a file, and give its path."""

    def save(text, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.unlink(missing_ok=True)  # To overwrite a file makes some file systems flush it.
        path.write_bytes(text.encode(encoding))
        return path

    return save
