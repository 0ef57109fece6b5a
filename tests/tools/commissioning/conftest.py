import pytest


@pytest.fixture
def csv(tmp_path):
    """Write these lines as a profile, and return its path."""

    def write(*lines):
        (tmp_path / "profile.csv").write_text("\n".join(lines))
        return tmp_path / "profile.csv"

    return write
