"""A stand-in for a GPU, which holds real values in the CPU's memory and keeps CUDA's rules.

A test asks for the fixture `gpu`:

    def test_something(gpu):
        batch = draw(device=gpu.device)                 # tensors go there as they go to "cuda"
        with gpu.counting() as counts:                  # counts.kernels, counts.waits, counts.uploads
            receiver(batch.Y, batch.design)
        graph = gpu.record(lambda: receiver(batch.Y, batch.design))
        batch.Y.copy_(another_signal)
        estimate = graph.replay()

It shows that code puts each tensor in the right place, and how often it waits. It says nothing about speed, or about
the rounding of CUDA's kernels. Unlike a GPU it draws the same random numbers as the CPU, so results can be compared.

    tensor.py   the tensors
    rules.py    what CUDA refuses, and what makes the CPU wait
    device.py   running and counting each operation
    graph.py    recording and replaying
    plugs.py    what torch and Lightning need in order to accept the device
"""
