import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tutorials.distributed import train

from ..helpers import assert_close, assert_exact


@pytest.mark.float32
@pytest.mark.slow
def test_two_processes_reach_the_same_parameters_as_one(tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    script = ["-m", "tutorials.distributed", "--steps=8", f"--save={tmp_path / 'state.pt'}"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run(
        [sys.executable, *launch, *script], cwd=Path(__file__).parents[2], env=loopback, check=True, timeout=300
    )
    alone, together = train(8), torch.load(tmp_path / "state.pt", weights_only=True)
    for name, parameter in alone.named_parameters():
        assert_close(together[name], parameter, 1e-7)
    assert alone.covar_module.base_kernel.raw_lengthscale.abs() > 0.1
    alone.load_state_dict(together)
    assert_exact(alone)
