"""Folders of clips and training, shared between two local workers."""

import os
import signal
import subprocess
import sys
import time

import psutil
import torch
from footage import make_video, moving_picture, other_tracks, run, sound

from pkf_torch.video import Noise, read_video

TORCHRUN = [
    sys.executable,
    "-m",
    "torch.distributed.run",
    "--nproc-per-node",
    "2",
    "--rdzv-backend",
    "c10d",
    "--rdzv-endpoint",
    "127.0.0.1:0",
    "--local-addr",
    "127.0.0.1",
]
LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "OMP_NUM_THREADS": "1"}

TRAINING = """
import sys, torch
from pkf_torch.learning import train
from pkf_torch.runtime.workers import join_workers, rank
join_workers()
module = torch.nn.ParameterList([torch.full((1,), float(rank()))])
loss = lambda step: (module[0] - (2, 6)[rank()]).square().sum() / 100
train(module, loss, steps=300, learning_rate=0.1, checkpoint=sys.argv[1] + "/checkpoint")
torch.save(module[0].detach(), f"{sys.argv[1]}/{rank()}.pt")
"""


def test_a_killed_worker_loses_nothing_and_a_bad_clip_stops_no_other(tmp_path, capsys):
    clips, shared, alone = tmp_path / "clips", tmp_path / "shared", tmp_path / "alone"
    clips.mkdir()
    names = [make_video(clips / f"{index}.mkv", moving_picture(25, 32, 32, speed=index)).name for index in range(4)]
    (clips / "bad.mp4").write_text("not a video")
    options = ["--preset", "fast", "--lossless"]
    command = [*TORCHRUN, "-m", "pkf_torch", "restore", clips, "-o", shared, *options]
    with subprocess.Popen(command, env=LOOPBACK, stderr=subprocess.DEVNULL) as first:
        while first.poll() is None and not (list(shared.glob("*.mkv")) and list(shared.glob(".pkf-partial-*"))):
            time.sleep(0.01)
        psutil.Process(first.pid).children()[-1].send_signal(signal.SIGKILL)
    finished = {path.name: path.stat().st_mtime_ns for path in shared.glob("*.mkv")}
    assert 0 < len(finished) < len(names)

    second = subprocess.run(command, env=LOOPBACK, capture_output=True, text=True)
    assert second.returncode != 0
    assert "bad.mp4 was not restored" in second.stderr
    assert second.stderr.count("pkf: skipped") == len(finished)
    assert sorted(path.name for path in shared.iterdir()) == names
    assert {name: (shared / name).stat().st_mtime_ns for name in finished} == finished
    run(capsys, "restore", clips, "-o", alone, *options)
    for name in names:
        torch.testing.assert_close(read_video(shared / name), read_video(alone / name), rtol=0, atol=2.5 / 255)


def test_two_workers_share_one_clip(tmp_path, capsys):
    clean = moving_picture(500, 16, 16)
    source = make_video(tmp_path / "in.mkv", Noise(0.06)(clean), extra=sound)
    options = ["--preset", "fast", "--lossless"]
    command = [*TORCHRUN, "-m", "pkf_torch", "restore", source, "-o", tmp_path / "shared.mp4", *options]
    assert "in this run, 240 frames" in subprocess.run(command, env=LOOPBACK, capture_output=True, text=True).stderr
    run(capsys, "restore", source, "-o", tmp_path / "alone.mp4", *options)
    paths = tmp_path / "shared.mp4", tmp_path / "alone.mp4"
    shared, alone = (10 * (read_video(path) - clean).square().mean((1, 2, 3)).log10() for path in paths)
    assert (shared - alone).abs().max() < 0.1
    assert other_tracks(paths[0]) == other_tracks(paths[1])


def test_training_shares_its_gradients(tmp_path):
    (tmp_path / "script.py").write_text(TRAINING)
    subprocess.run([*TORCHRUN, tmp_path / "script.py", tmp_path], env=LOOPBACK, check=True, capture_output=True)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)
    assert abs(float(first) - 4) < 0.05
