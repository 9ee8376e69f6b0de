"""Where there is no flock. A holder on another host is tested in tests/cluster."""

import errno

import pytest

from inp_lightning.data.lock import locked
from inp_lightning.errors import UserNotice


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_lease_that_nobody_renews_is_taken_over(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "no flock here")

    monkeypatch.setattr("fcntl.flock", flock)
    monkeypatch.setattr("inp_lightning.data.lock.LEASE_SECONDS", 1.0)
    with locked(tmp_path, tmp_path):
        left_by_a_kill = (tmp_path / "lease").read_bytes()
    assert not list(tmp_path.iterdir())
    (tmp_path / "lease").write_bytes(left_by_a_kill)
    with pytest.warns(UserNotice, match="still alive"), locked(tmp_path, tmp_path):
        assert (tmp_path / "lease").read_bytes() != left_by_a_kill
