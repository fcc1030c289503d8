"""One capture at a time with one design, plain or traced: python -m benchmarks.stream [--compile]"""

import argparse
import time
from functools import partial

import torch

import bdris_torch as bd
from bdris_torch.experiments.reporting.tables import aligned
from benchmarks.timing import raced

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="also try torch.compile, which takes minutes")
    torch.set_num_threads(1)
    batch = bd.Simulator(design="random_fixed", batch_size=30)[0]
    design, receiver, captures = batch.design, bd.Tucker(layers=4, checks=False), batch.Y.split(1)
    ways = {
        "to convergence, a new design object for each": lambda Y, design: bd.Tucker()(Y, design.to(Y)),
        "to convergence": bd.Tucker(),
        "four layers": receiver,
        "four layers, exported": torch.export.export(receiver, (captures[0], design)).module(),
    }
    if parser.parse_args().compile:
        ways["four layers, compiled"] = torch.compile(receiver, fullgraph=True)

    def decode(way: torch.nn.Module) -> list[bd.Estimate]:
        return [way(Y, design) for Y in captures]

    with torch.no_grad():
        outcomes = raced([partial(decode, way) for way in ways.values()], batch.Y.device, 7, time.process_time)
    lines = [["", "ms a capture", "NMSE dB"]]
    for name, (seconds, estimates) in zip(ways, outcomes, strict=True):
        errors = [bd.cascade_nmse(e, batch.select(slice(i, i + 1)), design) for i, e in enumerate(estimates)]
        lines.append([name, f"{1e3 * seconds / len(captures):.2f}", f"{10 * torch.cat(errors).mean().log10():.2f}"])
    print(aligned(lines, left=1))
