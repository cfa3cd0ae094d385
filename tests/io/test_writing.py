"""`save` changes a file's contents, and nothing else about it."""

import os
import stat
import threading

import numpy as np
import pytest

import kfjlt_jax as kf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these are POSIX's files")
MODEL = kf.CP(None, [np.float32([[1, 2], [3, 4]])])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved"


def test_a_named_pipe_carries_the_model_and_stays_a_pipe(path):
    os.mkfifo(path)
    loaded = []
    reader = threading.Thread(target=lambda: loaded.append(kf.load(path)), daemon=True)
    reader.start()
    kf.save(path, MODEL)
    reader.join(timeout=60)
    np.testing.assert_array_equal(loaded[0].factors[0], MODEL.factors[0])
    assert path.is_fifo()


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_is_kept_and_never_wider_while_writing(mode, path, monkeypatch):
    def watched(file, savez=np.savez, **contents):
        seen.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        savez(file, **contents)

    seen = []
    path.touch()
    path.chmod(mode)
    monkeypatch.setattr(np, "savez", watched)
    kf.save(path, MODEL)
    assert (seen, stat.S_IMODE(path.stat().st_mode)) == ([0o600], mode)


def test_a_new_file_has_the_usual_mode_and_a_link_stays_a_link(path):
    (plain := path.with_name("plain")).touch()
    (link := path.with_name("link")).symlink_to(path)
    kf.save(link, MODEL)
    assert link.is_symlink()
    assert path.stat().st_mode == plain.stat().st_mode


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root may give a file away")
@pytest.mark.parametrize("allowed", [True, False])
def test_the_owner_is_kept_or_no_other_group_gains_access(allowed, path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path.touch()
    path.chmod(0o664)
    os.chown(path, 1234, 5678)
    if not allowed:
        monkeypatch.setattr(os, "chown", refuse)
    kf.save(path, MODEL)
    found = path.stat()
    expected = (1234, 5678, 0o664) if allowed else (0, os.getegid(), 0o644)
    assert (found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)) == expected


def test_the_file_is_synced_before_it_has_its_name_and_the_folder_after(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    kf.save(path, MODEL)
    assert synced == [(path.stat().st_ino, False), (path.parent.stat().st_ino, True)]
