"""The stand-in device refuses what CUDA refuses, counts what it says, and leaves nothing behind."""

import pytest
import torch

from tests.stand_in.plugs import plugged_in
from tests.stand_in.rules import MOST_EIGH_MATRICES

REFUSED = {
    "a sum with the CPU": lambda x: x + torch.ones(2),
    "a product with the CPU": lambda x: x @ torch.eye(2),
    "joining a CPU scalar": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "adding to a CPU scalar in place": lambda x: torch.tensor(1.0).add_(x.sum()),
    "indexing the CPU": lambda x: torch.ones(2)[x.long()],
    "assigning from the CPU by index": lambda x: x.index_put((torch.tensor([0]),), torch.ones(1, 2)),
    "the CPU's generator": lambda x: x.normal_(generator=torch.Generator()),
    "its generator on the CPU": lambda x: torch.randn(2, generator=torch.Generator(x.device)),
    "too many matrices": lambda x: torch.linalg.eigvalsh(x.expand(MOST_EIGH_MATRICES + 1, 2, 2)),
}
WAITS = {
    "item": lambda x: x.sum().item(),
    "if": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "a mask": lambda x: x[x > 0],
    "nonzero": lambda x: x.nonzero(),
    "a checked factorisation": torch.linalg.cholesky,
    "synchronize": lambda x: torch.accelerator.synchronize(x.device),
}
UPLOADS = {
    "to": lambda x: torch.ones(2).to(x),
    "tensor": lambda x: torch.tensor(1.0, device=x.device),
    "new_tensor": lambda x: x.new_tensor([1, 2]),
    "copy_": lambda x: x.copy_(torch.eye(2)),
    "a list of indices": lambda x: x[[1, 0]],
}


@pytest.fixture(params=[False, True], ids=["autograd", "inference"])
def identity(request, gpu):
    """Operations reach the device by another way in inference mode."""
    with torch.inference_mode(request.param):
        yield torch.eye(2, device=gpu.device)


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses(identity, name):
    with pytest.raises(RuntimeError, match=r"same device|cusolver"):
        REFUSED[name](identity)


def test_numpy_needs_a_copy_on_the_cpu(identity):
    with pytest.raises(TypeError, match="cpu"):
        identity.numpy()
    assert identity.cpu().numpy().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("name", [*WAITS, *UPLOADS])
def test_a_wait_or_an_upload_is_counted_and_cannot_be_recorded(gpu, identity, name):
    function = (WAITS | UPLOADS)[name]
    with gpu.counting() as counts:
        function(identity)
    assert (len(counts.waits), len(counts.uploads)) == (name in WAITS, name in UPLOADS)
    with pytest.raises(RuntimeError, match="A graph cannot hold"):
        gpu.record(lambda: function(identity))


def test_a_batched_cholesky_solve_cannot_be_recorded(gpu, identity):
    with pytest.raises(RuntimeError, match="A graph cannot hold"):
        gpu.record(lambda: torch.cholesky_solve(identity.expand(3, 2, 2), identity))


def test_kernels_are_counted_but_not_views_or_work_on_the_cpu(gpu, identity):
    with gpu.counting() as counts:
        result = (identity.mT @ identity)[0] * torch.ones(3).sum()
    assert counts.kernels == {"mm": 1, "mul": 1}
    assert not counts.waits + counts.uploads
    assert result.tolist() == [3, 0]


def test_a_graph_follows_tensors_on_the_device_and_nothing_else(gpu, identity):
    scale, calls = torch.tensor(2.0), identity.new_zeros(())

    def work():
        calls.add_(1)
        return (identity * scale).unsqueeze_(0).sum(-1)

    graph = gpu.record(work)
    assert calls.item() == 0, "recording runs nothing"
    identity.mul_(5)
    scale.fill_(3)
    assert graph.replay().tolist() == [[10, 10]]
    assert calls.item() == 1


def test_a_graph_that_reads_freed_memory_is_caught(gpu):
    cache = [torch.ones(2, device=gpu.device)]
    graph = gpu.record(lambda: cache[0][:1] + 1)
    assert graph.replay().item() == 2
    cache.clear()
    with pytest.raises(RuntimeError, match="freed"):
        graph.replay()


def test_a_module_keeps_its_parameters_and_learns_as_on_the_cpu(gpu):
    layer = torch.nn.Linear(2, 1)
    weight = layer.weight
    layer.to(gpu.device)(torch.tensor([3.0, 4.0], device=gpu.device)).backward()
    assert layer.weight is weight
    assert weight.grad.device == gpu.device
    assert weight.grad.tolist() == [[3, 4]]


def test_nothing_is_left_behind():
    def state():
        return (
            torch.Generator,
            torch.accelerator.synchronize,
            torch.accelerator.current_accelerator(),
            torch.autograd.is_multithreading_enabled(),
            torch.__future__.get_swap_module_params_on_conversion(),
            torch._C._only_lift_cpu_tensors(),
            torch._C._len_torch_dispatch_stack(),
        )

    before = state()
    with plugged_in() as gpu:
        tensor = torch.ones(1, device=gpu.device)
    assert state() == before
    with pytest.raises(RuntimeError, match="outside the fixture"):
        tensor + 1
