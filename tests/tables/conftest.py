import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        file = tmp_path / name
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return file

    return save
